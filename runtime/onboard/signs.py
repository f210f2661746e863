"""q and -q are one attitude, and so are yaw and yaw + 2π. A cost on their difference does not know that."""

import math

import numpy as np

from ..link.interface import Layout
from ..manifest import Manifest
from .motion import QUATERNION


class Signs:
    """Keeps the state continuous from step to step, and each reference on the state's branch."""

    def __init__(self, layout: Layout, manifest: Manifest) -> None:
        names = layout.states if set(QUATERNION) <= set(layout.states) else manifest.states
        self._quaternion = [names.index(part) for part in QUATERNION] if set(QUATERNION) <= set(names) else []
        yaw = layout.states.index("yaw") if "yaw" in layout.states else None
        self._yaw = None if yaw is None or manifest.states[yaw] in manifest.angles else yaw
        self._last: np.ndarray | None = None

    def restart(self, row: np.ndarray) -> None:
        """Put the next state on this row's branch."""
        self._last = row

    def state(self, x: np.ndarray) -> np.ndarray:
        x = np.array(x, dtype=float)
        if np.isfinite(x).all():
            self._last = x = x if self._last is None else self.reference(x[None])[0]
        return x

    def reference(self, rows: np.ndarray) -> np.ndarray:
        if self._last is None or (not self._quaternion and self._yaw is None):
            return rows
        rows = rows.copy()
        if self._quaternion:
            q = np.vstack([self._last[self._quaternion], rows[:, self._quaternion]])
            rows[:, self._quaternion] *= np.cumprod(np.where((q[1:] * q[:-1]).sum(axis=1) < 0, -1, 1))[
                :, None
            ]
        if self._yaw is not None:
            steps = np.diff(rows[:, self._yaw], prepend=self._last[self._yaw])
            rows[:, self._yaw] -= math.tau * np.cumsum(np.round(steps / math.tau))
        return rows
