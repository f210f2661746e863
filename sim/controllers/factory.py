"""Choosing a reference controller by name."""

import dataclasses
from collections.abc import Sequence

from ...codegen.model import Model
from ...runtime.errors import InputError
from .base import ReferenceController
from .minlp import MinlpController
from .nlp import EndoController, ExoController
from .regions import ModeMap, Region, region_map

KINDS = ("nominal", "exo", "endo", "fixed-mode", "minlp")
MINLP_HORIZON = 6


def make_controller(
    kind: str,
    model: Model,
    *,
    mode_map: ModeMap | None = None,
    regions: Sequence[Region] | None = None,
    horizon: int | None = None,
    probability: float | None = None,
    shrink: bool = True,
    shrink_inside: bool = False,
    time_limit: float = 30.0,
) -> ReferenceController:
    """One of the paper's controllers, with the generated controller's `step` and `reset`.

    Args:
        kind: one of `KINDS`.
        mode_map: points to mode probabilities; by default the model's learnt map.
        regions: the map as polytopes. Without them the MINLP derives boxes from `mode_map`.
        horizon: shorter than the problem's. The MINLP's is at most 6 unless given.
        probability: in place of the problem's.
        shrink: whether the limits are shrunk at all.
        shrink_inside: the MINLP propagates the covariance inside the optimisation.
        time_limit: seconds after which a BONMIN solve is given up.
    """
    if kind not in KINDS:
        raise InputError(f"there is no controller {kind!r}: choose from {', '.join(KINDS)}")
    if shrink_inside and kind != "minlp":
        raise InputError(f"only the MINLP can shrink inside the optimisation, not {kind!r}")
    if horizon is None:
        horizon = min(model.problem.horizon, MINLP_HORIZON) if kind == "minlp" else model.problem.horizon
    if horizon > model.problem.horizon:
        raise InputError(
            f"a horizon of {horizon} is longer than the problem's, which is {model.problem.horizon}"
        )
    problem = model.problem.replace(
        horizon=horizon,
        probability=model.problem.probability if probability is None else probability,
        controller=dataclasses.replace(model.problem.controller, shrink=shrink),
    )
    if kind == "minlp":
        return MinlpController(
            model,
            problem,
            regions=regions,
            mode_map=mode_map,
            shrink_inside=shrink_inside,
            time_limit=time_limit,
        )
    controller: ReferenceController
    if kind == "endo" and problem.rates:
        controller = EndoController(model, problem)
    else:
        controller = ExoController(model, problem, learnt=kind != "nominal", hold_mode=kind == "fixed-mode")
    controller.set_map(mode_map or (region_map(regions, model.modes) if regions else None))
    return controller
