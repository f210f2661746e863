"""The generated controller against the MINLP: what it costs to take the modes and the GPs as given."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ...codegen.mapping import map_probabilities
from ...codegen.model import Model
from ...codegen.problem.expansion import expand
from ...runtime.errors import ToolError
from ...runtime.result import Array, Status
from ..controllers.minlp import MinlpController, require_bonmin
from ..controllers.regions import derive_regions
from ..controllers.transcription import with_hidden_states
from .findings import Finding, Verdict, judged, skipped
from .solvers import Sample, Tick, share, step_cost, tracking_cost

NEARBY_BOXES = 6


def check_minlp(
    model: Model,
    samples: Sequence[Sample],
    ranges: Array,
    horizon: int,
    seconds: float,
    allowed: float | None,
    tick: Tick,
) -> list[Finding]:
    """Solve each sample's problem again with the first `horizon` stages free to choose their modes.

    The later stages and all margins stay as the export posed them. Cutting the horizon short instead would
    mostly measure the cut. The free stages are halved until BONMIN solves the problem in time.
    """
    posed = [sample for sample in samples if sample[0].result.status <= Status.OUT_OF_BUDGET]
    if not model.problem.rates or not posed:
        reason = "there are no samples" if model.problem.rates else "nothing is learnt"
        return [skipped(name, reason) for name in ("minlp_input", "minlp_cost")]
    try:
        require_bonmin()
    except ToolError as error:
        if allowed is not None:
            raise
        return [skipped(name, str(error)) for name in ("minlp_input", "minlp_cost")]
    horizon, rows = min(horizon, model.problem.horizon), []
    for done, sample in enumerate(posed):
        tick(done, len(posed))
        while (row := _compare(model, sample, ranges, horizon, seconds)) is None and horizon > 1:
            horizon //= 2
        rows += [] if row is None else [row]
    if not rows:
        reason = f"BONMIN solved no sample within {seconds:g} s"
        verdict = Verdict.SKIPPED if allowed is None else Verdict.MISS
        return [skipped("minlp_input", reason), Finding("minlp_cost", verdict, reason, allowed=allowed)]

    gaps, losses, costs, matches = np.transpose(rows)
    median, worst, match = float(np.median(gaps)), float(gaps.max()), float(matches.mean())
    on_input = "median input gap to the MINLP, of the range"
    on_cost = "cost lost to the MINLP, of a step's cost"
    detail = f"{len(rows)} steps, {horizon} free stages; its boxes match {match:.1%} of the map nearby"
    return [
        judged("minlp_input", on_input, median, None, f"worst {worst:.2g}", worst=worst),
        judged("minlp_cost", on_cost, share(losses, costs), allowed, detail, horizon=horizon, match=match),
    ]


def _compare(model: Model, sample: Sample, ranges: Array, horizon: int, seconds: float) -> list[float] | None:
    """The input gap, the cost lost, the step's cost and the boxes' match; None if BONMIN fails."""
    step, data = sample
    problem, result = model.problem, step.result
    whole = expand(problem)
    plan = with_hidden_states(whole, data, (result.x_plan, result.u_plan))
    regions, mode_map = None, partial(map_probabilities, model)
    if problem.map_over:
        # A few boxes around the plan follow the map better than many over all of it, and solve faster.
        stages = whole.wrap(np.hstack([plan[0][:-1], plan[1]]))
        points = whole.extend(stages, data.parameters)[:horizon, whole.map_indices]
        around = np.maximum(np.ptp(points, axis=0), 0.05 * (model.extent[1] - model.extent[0]))
        model = model.replace(extent=(points.min(axis=0) - around, points.max(axis=0) + around))
        regions = derive_regions(mode_map, model.modes, model.extent, NEARBY_BOXES)
    with MinlpController(
        model, problem, regions=regions, mode_map=mode_map, time_limit=seconds, free_stages=horizon
    ) as minlp:
        best, _ = minlp.solve(data, result.modes, plan)
        held = minlp.solve(data, result.modes, (best.x, best.u), result.u)[0] if best.solved else best
    if not held.solved:
        return None
    gap = np.max(np.abs(result.u - best.u[0]) / ranges)
    loss = max(tracking_cost(held, data) - tracking_cost(best, data), 0.0)
    return [gap, loss, step_cost(best, data), minlp.region_match]
