"""Room to come in from outside the limits on position. A controller would otherwise lunge at them."""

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

    def widen(self, x: np.ndarray, rows: np.ndarray) -> None:
        """Move each limit that `x` is outside of, and no other, to beyond these rows."""
        wide = {}
        for i, (lower, upper) in self._own.items():
            wide[i] = (
                min(x[i], rows[:, i].min()) - _SLACK if x[i] < lower else lower,
                max(x[i], rows[:, i].max()) + _SLACK if x[i] > upper else upper,
            )
        self._set(wide)

    def restore(self) -> None:
        self._set(self._own)

    def _set(self, bounds: dict[int, tuple[float, float]]) -> None:
        if changed := {self._names[i]: pair for i, pair in bounds.items() if pair != self._now[i]}:
            self._controller.set_bounds(changed)
            self._now = bounds
