"""The limits that the loop changes for a while: wider ones on position, and narrower ones on inputs."""

from collections.abc import Callable, Mapping

import numpy as np

from ..controller import Controller
from .motion import POSITION, Motion

_SLACK = 0.5  # m between the way in and a limit that is moved for it


class Room:
    """For a vehicle that is outside the limits on position, or about to be. A controller would lunge."""

    def __init__(self, controller: Controller, motion: Motion) -> None:
        self._controller = controller
        places = [motion.columns[s] for s in POSITION if s in motion.columns and motion.can_stop]
        self._names = {i: controller.manifest.states[i] for i in places}
        self._own = self._now = {i: controller.bounds[name] for i, name in self._names.items()}

    @property
    def is_widened(self) -> bool:
        return self._now != self._own

    def widen(self, braking: np.ndarray) -> None:
        """Move each limit that these rows are outside of, and no other, to beyond them."""
        wide = {}
        for i, (lower, upper) in self._own.items():
            least, most = float(braking[:, i].min()), float(braking[:, i].max())
            wide[i] = least - _SLACK if least < lower else lower, most + _SLACK if most > upper else upper
        self._set(wide)

    def restore(self) -> None:
        self._set(self._own)

    def _set(self, bounds: dict[int, tuple[float, float]]) -> None:
        if changed := {self._names[i]: pair for i, pair in bounds.items() if pair != self._now[i]}:
            self._controller.set_bounds(changed)
            self._now = bounds


class Authority:
    """Keeps the inputs within what the vehicle will do, or the plan and the log would be of other inputs."""

    def __init__(self, controller: Controller, warn: Callable[[str], None]) -> None:
        self._controller, self._warn = controller, warn
        self._own = self._now = {name: controller.bounds[name] for name in controller.manifest.inputs}
        self._told: set[str] = set()

    def narrow(self, limits: Mapping[int, tuple[float, str]]) -> None:
        """Take the link's `input_limits`. With none, the bounds are the problem's again."""
        bounds = dict(self._own)
        for i, (most, setting) in limits.items():
            name = self._controller.manifest.inputs[i]
            bounds[name] = max(bounds[name][0], -most), min(bounds[name][1], most)
            if bounds[name] != self._own[name] and name not in self._told:
                self._told.add(name)
                self._warn(f"{name} is kept within {most:.3g}, short of its bounds, because of {setting}")
        if bounds != self._now:
            self._controller.set_bounds(bounds)
            self._now = bounds
