"""The generated solver against itself rebuilt, and against IPOPT on the same problem."""

from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from ...codegen.problem import Problem
from ...runtime.result import Array, StageData, Status
from ..controllers import Solution, solve_stage_data
from ..controllers.transcription import reachable_inputs
from .episodes import Episode, Step, replay
from .findings import Finding, judged, skipped
from .subject import Subject

Sample = tuple[Step, StageData]
Tick = Callable[[int, int], None]

CONVERGED_GAP = {"single": 1e-3, "double": 1e-6}
UNSOLVED_SHARE = 0.01
LIBRARY_GAP = 1e-3


def input_ranges(problem: Problem, steps: Sequence[Step]) -> Array:
    """What input gaps are measured against: each input's range, or without bounds its size in these steps."""
    span = (problem.upper - problem.lower)[problem.nx :]
    seen = 2 * np.abs([step.result.u for step in steps]).max(axis=0)
    return np.where(np.isfinite(span) & (span > 0), span, np.where(seen > 0, seen, 1.0))


def check_steps(problem: Problem, steps: Sequence[Step], ranges: Array) -> list[Finding]:
    """Whether steps get solved, and every input keeps its bounds and rate limits."""
    counts = Counter(step.result.status for step in steps)
    unsolved = sum(count for status, count in counts.items() if not status.solved)
    tally = ", ".join(f"{count} {status.name.lower()}" for status, count in sorted(counts.items()))
    outside = 0
    for step in steps:
        lower, upper = problem.lower[problem.nx :], problem.upper[problem.nx :]
        if step.before is not None:
            lower, upper = reachable_inputs(problem, lower, upper, step.before)
        slack = 1e-5 * (ranges + np.abs(step.result.u))
        outside += not ((lower - slack <= step.result.u) & (step.result.u <= upper + slack)).all()
    return [
        judged("solved", "share of steps left unsolved", unsolved / len(steps), UNSOLVED_SHARE, tally),
        judged("inputs", "inputs outside their bounds or rate limits", outside, 0),
    ]


def check_library(subject: Subject, episodes: Sequence[Episode], ranges: Array) -> Finding:
    """Whether the compiled library answers as its sources do, with either form of the map."""
    if subject.shipped is None:
        return skipped("library", "none was compiled for this machine; the sources are checked")
    gaps = []
    for compiled_map in (False, True):
        inputs = []
        for rebuilt in (False, True):
            controller = subject.controller(rebuilt=rebuilt)
            if compiled_map:
                controller.set_map(None)
            inputs.append([step.result.u for step in replay(subject.problem, controller, episodes)])
        # Another compiler rounds differently, which now and then tips a step into another mode.
        gaps.append(
            np.quantile(
                (np.abs(np.subtract(inputs[0], inputs[1])) / ranges).max(axis=1), 0.99, method="lower"
            )
        )
    return judged(
        "library", "input gap of the library to its sources, of the range", np.max(gaps), LIBRARY_GAP
    )


def check_converged(
    subject: Subject, episodes: Sequence[Episode], chosen: set[int], ranges: Array, tick: Tick
) -> Finding:
    """Iterated to convergence, the solver must find IPOPT's first input."""
    controller, precision = subject.controller(), subject.manifest.precision
    ordinary, gaps = controller.options, []
    patient = {"sqp_iterations": 200, "max_iterations": 200, "tolerance": CONVERGED_GAP[precision] / 100}
    controller.configure(**(patient if 0 in chosen else ordinary))
    for index, step in enumerate(replay(subject.problem, controller, episodes)):
        if index in chosen:
            result = step.result
            if result.status.solved:
                exact = solve_stage_data(
                    subject.problem, controller.stage_data(), (result.x_plan, result.u_plan)
                )
                gaps += [np.max(np.abs(result.u - exact.u[0]) / ranges)] if exact.solved else []
            tick(len(gaps), len(chosen))
        if index in chosen or index + 1 in chosen:
            controller.configure(**(patient if index + 1 in chosen else ordinary))
    measure = "worst input gap to IPOPT when converged, of the range"
    return judged(
        "converged", measure, _if_enough(gaps, chosen, max), CONVERGED_GAP[precision], _basis(gaps, chosen)
    )


def check_real_time(
    problem: Problem, samples: Sequence[Sample], ranges: Array, allowed: float, tick: Tick
) -> list[Finding]:
    """What the exported iteration counts lose against IPOPT, in the input and in the cost."""
    gaps, losses, costs = [], [], []
    for done, (step, data) in enumerate(samples):
        tick(done, len(samples))
        if step.result.status > Status.OUT_OF_BUDGET:
            continue  # no problem was posed
        best = solve_stage_data(problem, data, (step.result.x_plan, step.result.u_plan))
        held = solve_stage_data(problem, data, (best.x, best.u), step.result.u) if best.solved else best
        if held.solved:
            gaps.append(np.max(np.abs(step.result.u - best.u[0]) / ranges))
            losses.append(max(tracking_cost(held, data) - tracking_cost(best, data), 0.0))
            costs.append(step_cost(best, data))
    basis, loss = _basis(gaps, samples), _if_enough(losses, samples, lambda values: share(values, costs))
    median, worst = (float(np.median(gaps)), float(np.max(gaps))) if gaps else (np.nan, np.nan)
    return [
        judged(
            "ipopt_input",
            "median input gap to IPOPT as exported, of the range",
            median,
            None,
            f"worst {worst:.2g}",
            worst=worst,
        ),
        judged("ipopt_cost", "cost lost to IPOPT as exported, of a step's cost", loss, allowed, basis),
    ]


def tracking_cost(solution: Solution, data: StageData) -> float:
    """The cost without the penalty, whose size is arbitrary. Broken limits have a check of their own."""
    return solution.cost - float(np.sum(solution.violation * data.penalties))


def step_cost(solution: Solution, data: StageData) -> float:
    """What this step adds to a run's cost, and at least the plan's average."""
    error, move = solution.x[0] - data.x_ref[0], solution.u[0] - data.u_ref[0]
    return max(
        float(error @ data.Q @ error + move @ data.R @ move), tracking_cost(solution, data) / len(solution.u)
    )


def share(losses: Sequence[float] | Array, costs: Sequence[float] | Array) -> float:
    return float(np.sum(losses) / max(np.sum(costs), np.finfo(float).tiny))


def _if_enough(
    values: list[float], asked: Sequence[Sample] | set[int], reduce: Callable[[list[float]], float]
) -> float:
    """A figure that rests on under half of the samples is no figure, and so a miss."""
    return reduce(values) if 2 * len(values) >= len(asked) else np.nan


def _basis(values: list[float], asked: Sequence[Sample] | set[int]) -> str:
    left_out = len(asked) - len(values)
    return f"{len(values)} steps" + (f"; one of the solvers failed on {left_out} more" if left_out else "")
