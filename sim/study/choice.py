"""Which controller a study flies: the generated one, on the host or an emulator, or one of the paper's."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, field
from itertools import count
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from ...codegen.model import Model
from ...codegen.problem.settings import ControllerSettings
from ...runtime.controller import Controller
from ...runtime.errors import InputError
from ...runtime.result import StepResult
from .. import controllers
from ..cortex import TARGETS, EmulatedController
from .runs import Maps

GENERATED = "generated"
FIXED_AT_EXPORT = ("feedback", "gp_tolerance")


@dataclass(frozen=True)
class Choice:
    """Which controller flies, and with which map."""

    kind: str = GENERATED
    maps: Maps = "learn"
    settings: Mapping[str, Any] = field(default_factory=dict)
    """Run-time settings of the generated controller."""
    track: bool = False
    fallback: bool = False
    target: str | None = None
    minlp_horizon: int | None = None
    minlp_time_limit: float = 30.0
    shrink_inside: bool = False

    def __post_init__(self) -> None:
        _one_of("--controller", self.kind, (GENERATED, *controllers.KINDS))
        _one_of("--map", self.maps, ("learn", "keep", "true"))
        if self.target is not None:
            _one_of("--target", self.target, TARGETS)
            if self.maps != "keep":
                raise InputError("--target runs the map that is compiled in, so it needs --map keep.")
        if self.track and self.maps != "keep":
            raise InputError("--track runs tables made from the exported map, so it needs --map keep.")
        special = self.target or self.track or self.fallback or self.settings.keys() - {"shrink"}
        if self.kind != GENERATED and special:
            raise InputError(
                "--target, --track, --fallback and every setting but shrink need the generated controller, "
                f"not --controller {self.kind}."
            )
        if self.shrink_inside and self.kind != "minlp":
            raise InputError("--shrink-inside needs --controller minlp.")
        for name in self.settings:
            _one_of("--set", name, tuple(run_time_settings(ControllerSettings())))
        ControllerSettings(**self.settings)

    def describe(self) -> str:
        """A phrase for the report's heading."""
        parts = [f"{self.kind} controller", *(f"{name}={value}" for name, value in self.settings.items())]
        parts += ["tracking its compiled-in reference"] if self.track else []
        parts += [f"on an emulated {self.target}"] if self.target else []
        parts += ["with the MINLP as its fallback"] if self.fallback else []
        maps = {"learn": "map updated after each run", "keep": "map kept as it is", "true": "true map"}
        return ", ".join([*parts, maps[self.maps]])


def run_time_settings(settings: ControllerSettings) -> dict[str, Any]:
    """The settings that `Controller.configure` takes."""
    return {name: value for name, value in asdict(settings).items() if name not in FIXED_AT_EXPORT}


def parse_settings(assignments: list[str]) -> dict[str, Any]:
    """Settings from NAME=VALUE words. The word `paper` stands for the paper's Exo-NLP."""
    settings: dict[str, Any] = {}
    for assignment in assignments:
        if assignment == "paper":
            paper = run_time_settings(ControllerSettings.paper())
            # The solver's budget and tolerances are no part of the method, so they stay as exported.
            settings |= {n: v for n, v in paper.items() if isinstance(v, bool) or n == "margin_stages"}
            continue
        name, _, text = assignment.partition("=")
        try:
            settings[name.strip()] = json.loads(text.lower())
        except ValueError:
            raise InputError(f"--set {assignment}: write NAME=VALUE with true, false or a number.") from None
    return settings


@contextmanager
def open_controller(choice: Choice, model: Model, folder: Path) -> Iterator[Any]:
    """The chosen controller, closed on the way out."""
    minlp: dict[str, Any] = {"horizon": choice.minlp_horizon, "time_limit": choice.minlp_time_limit}
    with ExitStack() as stack:
        controller: Any
        if choice.kind != GENERATED:
            options = {**minlp, "shrink_inside": choice.shrink_inside} if choice.kind == "minlp" else {}
            controller = controllers.make_controller(choice.kind, model, **choice.settings, **options)
            stack.callback(controller.close)
        else:
            if choice.target:
                controller = stack.enter_context(EmulatedController(folder, choice.target))
            else:
                controller = Controller.load(folder)
            if choice.settings:
                controller.configure(**choice.settings)
            if choice.fallback:
                controller = controllers.with_fallback(controller, model, **minlp)
                stack.callback(controller.close)
        yield _Tracking(controller) if choice.track else controller


def nominal_controller(folder: Path) -> Controller:
    """The export's controller with nothing learnt."""
    controller = Controller.load(folder)
    controller.configure(learnt=False)
    return controller


class _Tracking:
    """A controller whose steps go through `track`, along the reference that was compiled in."""

    def __init__(self, controller: Any) -> None:
        self._controller, self._rows = controller, count()

    def reset(self) -> None:
        self._controller.reset()
        self._rows = count()

    def step(
        self, x: ArrayLike, x_ref: ArrayLike, u_ref: ArrayLike, applied: ArrayLike | None = None
    ) -> StepResult:
        return self._controller.track(x, next(self._rows), applied)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._controller, name)


def _one_of(flag: str, value: str, allowed: tuple[str, ...]) -> None:
    if value not in allowed:
        raise InputError(f"{flag} takes {', '.join(allowed)}; not {value!r}.")
