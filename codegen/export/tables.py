"""The offline schedule along a reference, and the check that the shrunk sets are not empty."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...runtime.errors import InputError
from ...runtime.result import Array
from ..mapping import map_probabilities
from ..model import Model
from ..problem import Problem
from ..problem.trim import regulator
from ..reference import Reference
from ..step import margins as tightening
from ..step.disturbance import estimate_noise
from ..step.response import is_unstable, response

MOST_TABLE_VALUES = 4_000_000


@dataclass(frozen=True, eq=False)
class Tables:
    """A row for each row of the reference."""

    length: int
    reference: Array
    modes: NDArray[np.integer]
    mean: Array
    variance: Array
    deviations: Array
    """Of the noisy constraints, stage by stage from stage 1, for the horizon that starts at the row."""


def build_tables(model: Model, noisy: list[int], reference: Reference) -> tuple[Tables, list[str]]:
    """The tables for `track`, and warnings about sets that shrink to nothing along them."""
    problem = model.problem
    z = np.hstack([reference.x, reference.u])
    length, grown = len(z), min(problem.horizon, problem.controller.margin_stages)
    if length * (z.shape[1] + grown * len(noisy)) > MOST_TABLE_VALUES:
        raise InputError(
            f"the reference's {length} rows would need tables of over {MOST_TABLE_VALUES} numbers: "
            "shorten it, or export without it and call step"
        )
    modes = map_probabilities(model, problem.extend(problem.wrap(z))[:, problem.map_indices]).argmax(axis=1)
    mean, variance = (values[np.arange(length), modes] for values in model.predict_plant(z))
    A, B, gain = tightening.linearised(problem, reference.x, reference.u, mean)
    transition, noise = A + B @ tightening.feedback_gain(problem), estimate_noise(model)
    if not np.isfinite(transition).all():
        row = int(np.argmin(np.isfinite(transition).all(axis=(1, 2))))
        raise InputError(f"the dynamics' derivatives are not finite at row {row} of the reference")
    rows = np.vstack([np.eye(z.shape[1])[problem.nx :], problem.rows.matrix[:, : z.shape[1]]])
    deviations = np.empty((length, grown + 1, len(rows)))
    for start in range(length):
        window = np.minimum(start + np.arange(grown), length - 1)
        covariance = tightening.covariances(
            problem, transition[window], gain[window], variance[window], model.correlation, noise, A[start]
        )
        deviations[start] = tightening.deviations_of(problem, rows, covariance)
    table = deviations[:, 1:, noisy].reshape(length, -1)
    places = [f"from row {row} of the reference" for row in range(length)]
    warnings = _empty_sets(problem, deviations[..., problem.nu :], places)
    return Tables(length, z, modes, mean, variance, table), warnings


def check_at_trim(model: Model) -> list[str]:
    """Warnings about sets that shrink to nothing at the trim point, in any mode."""
    problem, trim, N = model.problem, regulator(model.problem), model.problem.horizon
    A, B, E = (np.repeat(m, N, axis=0) for m in tightening.linearised(problem, trim.x[None], trim.u[None]))
    transition, noise, each = A + B @ tightening.feedback_gain(problem), estimate_noise(model), []
    for variance in model.predict_plant(np.concatenate([trim.x, trim.u]))[1][0]:
        arguments = transition, E, np.tile(variance, (N, 1)), model.correlation, noise, A[0]
        each.append(
            tightening.deviations_of(
                problem, problem.rows.matrix, tightening.covariances(problem, *arguments)
            )
        )
    deviations, places = np.array(each), [f"at the trim point in mode {mode!r}" for mode in model.modes]
    if not problem.controller.correction:
        return _empty_sets(problem, deviations, places)
    found = _empty_sets(
        problem, response(model).applied(deviations, problem.controller.margin_stages), places
    )
    if is_unstable(problem):  # its covariance in open loop means nothing
        return found
    when = "or later with `correction`" if found else "should `correction` be turned off"
    return _empty_sets(problem, deviations, [f"{place}, {when}" for place in places]) or found


def _empty_sets(problem: Problem, deviations: Array, places: list[str]) -> list[str]:
    """`deviations` is [places, stages, rows]."""
    rows, found = problem.rows, []
    if not problem.controller.shrink or not rows.names:
        return []
    margins = tightening.even_quantile(problem) * deviations
    overlap = 2 * margins > rows.upper - rows.lower
    for r in np.flatnonzero(overlap.any(axis=(0, 1))):
        stage, place = np.argwhere(overlap[:, :, r].T)[0]
        found.append(
            f"the limit {rows.names[r]!r} shrinks to nothing at stage {stage} ({places[place]}): "
            f"it is {rows.upper[r] - rows.lower[r]:.3g} wide "
            f"and needs {margins[place, stage, r]:.3g} on each side"
        )
    if not found and problem.limits:  # faces can close a polytope although no pair of them overlaps
        widest = margins[:, -1] / np.maximum(margins.max(axis=(0, 1)), 1e-300)
        place = int(widest.sum(axis=1).argmax())
        for stage, margin in enumerate(margins[place]):
            if names := _conflicting(problem, margin):
                found.append(
                    f"the limits {names} together shrink to nothing at stage {stage} ({places[place]})"
                )
                break
    advice = ". Widen the limits, lower `probability` or `margin_stages`, or set `feedback`."
    return [text + advice for text in found]


def _conflicting(problem: Problem, margin: Array) -> str:
    """The names of shrunk limits that no point satisfies at once, or nothing."""
    from scipy.optimize import linprog  # slow to import, and seldom needed

    rows = problem.rows
    faces = np.vstack([rows.matrix, -rows.matrix])[:, : len(problem.variables)]
    room = np.concatenate([rows.upper - margin, -rows.lower - margin])
    kept, norms = np.flatnonzero(np.isfinite(room)), np.linalg.norm(faces, axis=1)
    if not len(kept):
        return ""
    inputs = zip(problem.lower[problem.nx :], problem.upper[problem.nx :], strict=True)
    bounds = [(None, None)] * problem.nx + [*inputs, (0, None)]
    objective = [0] * faces.shape[1] + [1]
    least = linprog(objective, np.c_[faces, -norms][kept], room[kept], bounds=bounds)
    if not least.success or least.fun <= 0:
        return ""
    binding = kept[np.abs(least.ineqlin.marginals) > 1e-12] % len(rows.names)
    return ", ".join(repr(rows.names[r]) for r in sorted(set(binding)))
