"""Room for a vehicle that is outside the limits on position, or about to be. A controller would lunge."""

import numpy as np

from ..controller import Controller
from .motion import POSITION, Motion

_SLACK = 0.5  # m between the way in and a limit that is moved for it


class Room:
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
