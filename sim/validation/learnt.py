"""The learnt parts of an export against the model that it came from: maps, GPs and margins."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ...codegen.gp import GaussianProcess
from ...codegen.gp.accuracy import Probes
from ...codegen.mapping import map_probabilities
from ...codegen.mapping.lookup import map_grid
from ...codegen.problem.trim import regulator
from ...codegen.step import margins as tightening
from ...runtime.result import Array, StageData, Status, StepResult
from ..controllers.regions import uniform_points
from .episodes import Step, spread_over
from .findings import Finding, judged, skipped
from .subject import Subject

GP_POINTS = 2000
TABLE_ROWS = 2000
LARGEST_INSET = 1e-3  # of a limit's range
SAME_PROBABILITY = 0.1
GRID_MISMATCH = 0.05  # a grid cannot follow a network exactly at the borders
ONNX_MISMATCH = 0.001
SLOPE_ERROR = 0.2
PROBLEM_ERROR = 0.02
NOT_IN_THE_PAPER = ("slope", "correction", "doubt", "focus_risk", "hold_mode")


def check_maps(subject: Subject, visited: Array) -> list[Finding]:
    """Compare the three forms of the map all over its extent, and at the visited rows [n, nx + nu]."""
    model, problem = subject.model, subject.problem
    if subject.onnx_map is None or len(model.modes) == 1:
        return [skipped(name, "there is no map") for name in ("onnx_map", "compiled_map")]
    everywhere = uniform_points(model.extent)
    points = np.vstack([everywhere, problem.wrap(visited)[:, problem.map_indices]]).astype(np.float32)
    onnx = np.asarray(subject.onnx_map(points))

    def compare(name: str, words: str, other: Array, allowed: float) -> Finding:
        differs = ~(np.abs(onnx - other).max(axis=1) <= SAME_PROBABILITY)
        overall, on_route = (float(part.mean()) for part in np.split(differs, [len(everywhere)]))
        detail = f"they differ on {overall:.2%} of the extent and at {on_route:.2%} of the visited points"
        # A route may follow a border, so only a gross mismatch on it counts.
        value = max(overall, on_route) if on_route > 0.25 else overall
        return judged(
            name, f"share on which {words}", value, allowed, detail, extent=overall, visited=on_route
        )

    learnt = map_probabilities(model, points.astype(float))
    grid = map_grid(model).probabilities(points.astype(float))
    grid_is_exact = np.abs(learnt - grid).max() <= SAME_PROBABILITY
    return [
        compare("onnx_map", "map.onnx differs from the model's map", learnt, ONNX_MISMATCH),
        compare(
            "compiled_map",
            "the C map differs from map.onnx",
            subject.compiled_map(points),
            ONNX_MISMATCH if grid_is_exact else GRID_MISMATCH,
        ),
    ]


def check_gps(subject: Subject, visited: Array) -> list[Finding]:
    """Compare the C's GPs with the exact posteriors in, around and far from their data, and on the route."""
    model, problem = subject.model, subject.problem
    if not problem.rates:
        return [skipped(name, "nothing is learnt") for name in ("gp", "gp_slope")]
    route = problem.wrap(visited[sorted(spread_over(len(visited), GP_POINTS))])
    firsts = np.cumsum([0, *map(len, problem.gp_indices)])
    values, slopes = {}, {}
    for mode, gps in enumerate(model.gps):
        for rate, gp in enumerate(gps):
            probes = Probes.around(gp, subject.real, GP_POINTS, seed=2).inputs
            inputs = (
                np.vstack([probes, route[:, problem.gp_indices[rate]]]).astype(subject.real).astype(float)
            )
            own = slice(firsts[rate], firsts[rate + 1])
            features = np.tile(np.concatenate([other.centre for other in gps]), (len(inputs), 1))
            features[:, own] = inputs
            mean, variance, slope = subject.gp(mode, features)
            exact_mean, exact_variance = gp.predict(inputs)
            with np.errstate(invalid="ignore"):
                errors = np.array(
                    [mean[:, rate] - exact_mean, np.sqrt(variance[:, rate]) - np.sqrt(exact_variance)]
                )
            where = f"mode {model.modes[mode]!r}, rate {problem.rates[rate]!r}"
            values[where] = np.max(np.abs(errors) / np.sqrt(exact_variance))
            slopes[where] = _slope_error(gp, inputs, slope[:, own], exact_variance)
    return [
        _worst("gp", "worst error of a C GP, in deviations", values, problem.controller.gp_tolerance),
        _worst("gp_slope", "relative error of a C GP's slope", slopes, SLOPE_ERROR),
    ]


def _slope_error(gp: GaussianProcess, inputs: Array, slope: Array, variance: Array) -> float:
    """The RMS error of the mean's change over one kernel length, against that change and the deviation."""
    lengths, step = np.where(gp.inverse_lengths > 0, gp.lengths, 0.0), 1e-4
    shifts = step * np.diag(lengths)
    exact = np.column_stack([gp.predict(inputs + s)[0] - gp.predict(inputs - s)[0] for s in shifts]) / (
        2 * step
    )
    return float(np.sqrt(np.sum((slope * lengths - exact) ** 2) / (np.sum(exact**2) + np.sum(variance))))


def _worst(name: str, measure: str, errors: dict[str, float], allowed: float) -> Finding:
    where = max(errors, key=lambda key: np.nan_to_num(errors[key], nan=np.inf))
    return judged(name, measure, errors[where], allowed, f"worst for {where}" if errors[where] else "")


def check_problem(subject: Subject, steps: Sequence[Step]) -> list[Finding]:
    """Compare the problem that the C poses under the paper's settings with the one that NumPy poses."""
    shrunk, bare = controllers = subject.controller(), subject.controller()
    for controller in controllers:
        controller.configure(**dict.fromkeys(NOT_IN_THE_PAPER, False), learnt=True, along_reference=True)
        # With no budget to pose it again about a new plan, both pose a problem with the same tolerances.
        controller.configure(sqp_iterations=1, max_iterations=1)
    bare.configure(shrink=False)

    def compare(name: str, call: str, cases: Iterable[tuple[Any, ...]]) -> Finding:
        errors: dict[str, float] = {}
        for arguments in cases:
            for controller in (bare, shrunk):
                controller.reset()
                result = getattr(controller, call)(*arguments)
            if result.status <= Status.OUT_OF_BUDGET:
                data, inset = shrunk.stage_data(), _inset(subject, bare.stage_data())
                found = _model_errors(subject, result, data) | _limit_errors(subject, data, inset)
                for part, error in found.items():
                    errors[part] = np.maximum(errors.get(part, 0.0), error)
        measure = f"relative error in the problem that `{call}` poses"
        return _worst(name, measure, errors or {"every step": np.nan}, PROBLEM_ERROR)

    def row(index: int) -> tuple[Array, int]:
        bare.track(steps[0].x, index)  # only to learn this row's state
        return bare.stage_data().x_ref[0], index

    rows = sorted(spread_over(subject.manifest.track_length, TABLE_ROWS))
    return [
        compare("problem", "step", [(step.x, step.x_ref, step.u_ref) for step in steps]),
        compare("tables", "track", map(row, rows))
        if rows
        else skipped("tables", "no reference is compiled in"),
    ]


def _inset(subject: Subject, unshrunk: StageData) -> Array:
    """How far inside each side of each row the C keeps to cover its own tolerance, [2, rows].

    The tolerance follows the size of the state and the reference, so it differs from step to step.
    """
    rows, largest = subject.problem.rows, max(LARGEST_INSET, 3 * subject.problem.controller.tolerance)
    with np.errstate(invalid="ignore"):
        inset = np.array(
            [unshrunk.row_lower.max(axis=0) - rows.lower, rows.upper - unshrunk.row_upper.min(axis=0)]
        )
    return np.clip(np.nan_to_num(inset), 0.0, largest * (rows.upper - rows.lower))


def _relative(subject: Subject, found: Array, wanted: Array, size: Array | float) -> float:
    """The worst difference beyond rounding, in units of `size`."""
    rounding = 8 * np.finfo(subject.real).eps * np.abs(np.nan_to_num(wanted, posinf=0, neginf=0))
    with np.errstate(invalid="ignore", divide="ignore"):
        excess = np.abs(found - wanted) - rounding
        return float(np.max(np.where((found == wanted) | (excess <= 0), 0.0, excess / size), initial=0.0))


def _model_errors(subject: Subject, result: StepResult, data: StageData) -> dict[str, float]:
    model, problem, stages = subject.model, subject.problem, np.arange(len(data.u_ref))
    errors = {"the parameters": _relative(subject, data.parameters, problem.parameter_values, 0.0)}
    for name, wanted in (("Q", problem.Q), ("R", problem.R), ("P", regulator(problem).terminal_weight)):
        sizes = np.sqrt(np.diag(wanted) + np.finfo(subject.real).eps * np.diag(wanted).max())
        errors[f"the weight {name}"] = _relative(subject, getattr(data, name), wanted, np.outer(sizes, sizes))
    z = np.hstack([data.x_ref[:-1], data.u_ref])
    if problem.rates:
        # Beyond what compression may cost, which the GPs' own check measures.
        mean, variance = (values[stages, result.modes] for values in model.predict(z))
        misses = np.abs([data.mean - mean, np.sqrt(data.variance) - np.sqrt(variance)]) / np.sqrt(variance)
        errors["the residuals"] = float(np.maximum(misses.max() - problem.controller.gp_tolerance, 0.0))
    if subject.onnx_map is not None:
        chances = np.asarray(subject.onnx_map(problem.wrap(z)[:, problem.map_indices]))
        errors["the modes"] = float(np.max(chances.max(axis=1) - chances[stages, result.modes]))
    return errors


def _limit_errors(subject: Subject, data: StageData, inset: Array) -> dict[str, float]:
    problem, rows = subject.problem, subject.problem.rows
    arguments = problem, data.x_ref, data.u_ref, data.variance, subject.model.correlation
    deviations = tightening.deviations(*arguments)
    lower, upper = tightening.tightened_bounds(problem, deviations)
    lower, upper = lower + inset[0], upper - inset[1]
    with np.errstate(invalid="ignore"):
        middle = (rows.lower + rows.upper) / 2  # where the C puts a set that has shrunk to nothing
    sides = np.where(lower > upper, middle, np.array([lower, upper]))
    margins = tightening.even_quantile(problem) * deviations
    size = margins + 1e-3 * margins.max(axis=0)
    bounds = np.array([problem.lower, problem.upper])[:, problem.nx :]
    first = np.array([data.input_lower[0], data.input_upper[0]])
    return {
        "the shrunk limits": _relative(subject, np.array([data.row_lower, data.row_upper]), sides, size),
        "the input bounds": _relative(subject, first, bounds, 0.0),
    }
