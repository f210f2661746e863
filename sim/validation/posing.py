"""The problem that the C poses, against the one that the NumPy step poses."""

import dataclasses
from collections.abc import Callable, Sequence
from itertools import islice

import numpy as np

from ...codegen import step as specification
from ...codegen.problem.trim import regulator
from ...codegen.step.margins import even_quantile
from ...codegen.step.shadow import Shadow
from ...runtime.result import Array, StageData, Status, StepResult
from ..scenario.schedule import with_fixed
from .episodes import Episode, Step, replay, set_parameters, spread_over
from .findings import Finding, skipped, worst_of
from .subject import Subject

TABLE_ROWS = 200
LARGEST_INSET = 1e-3  # of a limit's range
PROBLEM_ERROR = 0.02
NOT_IN_THE_PAPER = ("slope", "correction", "doubt", "focus_risk", "hold_mode")
ORDINARY_STEPS = 0.9
"""In single precision a threshold may fall the other way on a few steps, so this quantile of them counts."""
_PARTS = {
    **dict.fromkeys(("row_lower", "row_upper"), "the shrunk limits"),
    **dict.fromkeys(("input_lower", "input_upper"), "the input bounds"),
    **dict.fromkeys(("mean", "variance", "slope", "anchor"), "the residuals"),
    **dict.fromkeys(("x_ref", "u_ref"), "the reference"),
    "x0": "the state",
}


def check_problem(
    subject: Subject, episodes: Sequence[Episode], count: int, steps: Sequence[Step]
) -> Finding:
    """Along `count` consecutive steps with the export's settings, and at `steps` with the paper's."""
    errors, paper = _in_flight(subject, episodes, count), _UnderThePaper(subject, on_board=True)
    for step in steps:
        paper.compare(step.x, step.parameters, lambda c, s=step: c.step(s.x, s.x_ref, s.u_ref))
    measure = "relative error in the problem that `step` poses"
    return worst_of("problem", measure, errors | (paper.errors or {"every step": np.nan}), PROBLEM_ERROR)


def check_tables(subject: Subject) -> Finding:
    """The same for `track`, at rows spread over the compiled-in reference."""
    problem, rows = subject.problem, spread_over(subject.manifest.track_length, TABLE_ROWS)
    if not rows:
        return skipped("tables", "no reference is compiled in")
    paper, reader = _UnderThePaper(subject, on_board=False), subject.controller()
    parameters = np.tile(problem.parameter_values, (problem.horizon + 1, 1))
    for index in sorted(rows):
        reader.track(regulator(problem).x, index)  # only to learn this row's state
        x = reader.stage_data().x_ref[0, : problem.nx]
        paper.compare(x, parameters, lambda c, x=x, index=index: c.track(x, index))
    measure = "relative error in the problem that `track` poses"
    return worst_of("tables", measure, paper.errors or {"every step": np.nan}, PROBLEM_ERROR)


def _in_flight(subject: Subject, episodes: Sequence[Episode], count: int) -> dict[str, float]:
    """What the correction, the mixture and the sharing of risk make of a run. Format 1 does not show it."""
    if subject.manifest.version < 2:
        return {}
    controller, errors = subject.controller(), []
    problem = with_fixed(subject.problem, episodes[0].flight.parameters[0])
    shadow = Shadow(controller, subject.model, problem)
    if subject.onnx_map is not None:
        shadow.numpy.map = subject.onnx_map
    for step in islice(replay(subject.problem, controller, episodes, shadow), count):
        if with_fixed(problem, step.parameters[0]) is not problem:  # the trim point has moved
            break
        errors += [shadow.errors] if shadow.errors else []
        shadow.errors = {}
    return {
        f"{_PARTS.get(part, part)} in flight ({part})": np.quantile([e[part] for e in errors], ORDINARY_STEPS)
        for part in (errors[0] if errors else ())
    }


class _UnderThePaper:
    """Single steps under the paper's settings, where nothing depends on the history."""

    def __init__(self, subject: Subject, on_board: bool) -> None:
        self.subject = subject
        self.errors: dict[str, float] = {}
        self._shrunk, self._bare = subject.controller(), subject.controller()
        options = {**dict.fromkeys(NOT_IN_THE_PAPER, False), "learnt": True, "along_reference": True}
        for controller in (self._shrunk, self._bare):
            # With no budget to pose it again about a new plan, both pose a problem with the same tolerances.
            controller.configure(**options, sqp_iterations=1, max_iterations=1)
        self._bare.configure(shrink=False)
        settings = dataclasses.replace(subject.problem.controller, **options)
        self._numpy, self._on_board = specification.Step(subject.model, settings=settings), on_board

    def compare(self, x: Array, parameters: Array, call: Callable[..., StepResult]) -> None:
        subject, numpy = self.subject, self._numpy
        if (problem := with_fixed(numpy.user, parameters[0])) is not numpy.user:
            numpy = self._numpy = specification.Step(subject.model, problem)
        if self._on_board and problem.rates:  # their own error has another check
            numpy.gps = subject.each_mode
        for controller in (self._bare, self._shrunk):
            set_parameters(subject.problem, controller, parameters, np.ones(parameters.shape[1], bool))
            controller.reset()
            result = call(controller)
        if result.status > Status.OUT_OF_BUDGET:
            return
        data, chosen = self._shrunk.stage_data(), np.eye(len(subject.model.modes))[result.modes]
        numpy.map = lambda points: np.vstack([chosen[:1], chosen])[-len(points) :]  # ties may go either way
        numpy.reset()
        numpy.observe(x, None, parameters)
        posed = numpy.pose((data.x_ref, data.u_ref), inset=self._inset(self._bare.stage_data()))
        found = self._model_errors(result, data, posed.data) | self._limit_errors(data, posed)
        for part, error in found.items():
            self.errors[part] = np.maximum(self.errors.get(part, 0.0), error)

    def _inset(self, unshrunk: StageData) -> Array:
        """How far inside each row the C keeps to cover its own tolerance, which differs from step to step."""
        problem = self.subject.problem
        rows, largest = problem.rows, max(LARGEST_INSET, 3 * problem.controller.tolerance)
        with np.errstate(invalid="ignore"):
            below, above = (
                unshrunk.row_lower.max(axis=0) - rows.lower,
                rows.upper - unshrunk.row_upper.min(axis=0),
            )
        finer = np.where(np.abs(rows.lower) < np.abs(rows.upper), below, above)
        return np.clip(np.nan_to_num(finer), 0.0, largest * (rows.upper - rows.lower))

    def _relative(self, found: Array, wanted: Array, size: Array | float) -> float:
        """The worst difference beyond rounding, in units of `size`."""
        rounding = 8 * np.finfo(self.subject.real).eps * np.abs(np.nan_to_num(wanted, posinf=0, neginf=0))
        with np.errstate(invalid="ignore", divide="ignore"):
            excess = np.abs(found - wanted) - rounding
            return float(np.max(np.where((found == wanted) | (excess <= 0), 0.0, excess / size), initial=0.0))

    def _model_errors(self, result: StepResult, data: StageData, wanted: StageData) -> dict[str, float]:
        subject, problem, stages = self.subject, self.subject.problem, np.arange(len(data.u_ref))
        largest = np.abs(np.atleast_2d(wanted.parameters)).max(axis=0)
        errors = {"the parameters": self._relative(data.parameters, wanted.parameters, largest)}
        for name, weight in (("Q", wanted.Q), ("R", wanted.R), ("P", wanted.P)):
            sizes = np.sqrt(np.diag(weight) + np.finfo(subject.real).eps * np.diag(weight).max())
            errors[f"the weight {name}"] = self._relative(getattr(data, name), weight, np.outer(sizes, sizes))

        whole = self._numpy.problem
        z = whole.extend(whole.wrap(np.hstack([data.x_ref[:-1], data.u_ref])), wanted.parameters)
        if problem.rates:
            # Against the exact GPs, beyond what compression may cost, which the GPs' own check measures.
            exact = [
                [
                    gp.predict(z[k, indices][None])
                    for gp, indices in zip(subject.model.gps[mode], whole.gp_indices, strict=True)
                ]
                for k, mode in enumerate(result.modes)
            ]
            mean, variance = np.moveaxis(np.array(exact)[..., 0], -1, 0)
            misses = np.abs([data.mean - mean, np.sqrt(data.variance) - np.sqrt(variance)]) / np.sqrt(
                variance
            )
            errors["the residuals"] = float(np.maximum(misses.max() - problem.controller.gp_tolerance, 0.0))
        if subject.onnx_map is not None:
            chances = np.asarray(subject.onnx_map(z[:, whole.map_indices]))
            errors["the modes"] = float(np.max(chances.max(axis=1) - chances[stages, result.modes]))
        return errors

    def _limit_errors(self, data: StageData, posed: specification.Posed) -> dict[str, float]:
        problem, wanted = self._numpy.problem, posed.data
        margins = even_quantile(problem) * posed.deviations
        found, sides = (np.array([one.row_lower, one.row_upper]) for one in (data, wanted))
        first = np.array([data.input_lower[0], data.input_upper[0]])
        bounds = np.array([problem.lower, problem.upper])[:, problem.nx :]
        return {
            "the shrunk limits": self._relative(found, sides, margins + 1e-3 * margins.max(axis=0)),
            "the input bounds": self._relative(first, bounds, 0.0),
        }
