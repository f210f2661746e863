"""The arrays through which a step's arguments reach host/NAME_host.c, and its results come back.

A step in C may take a few microseconds, so every view and pointer is made once, here.
"""

import ctypes
import struct
from time import perf_counter
from typing import Any

import numpy as np

from .arguments import filler
from .library import Instance
from .result import Array, Status, StepResult

_STATUSES = tuple(Status)
_ARRAY, _INDEX = np.ndarray, np.dtype(np.intp)


class _Unfrozen:
    """Becomes a `StepResult` once it has the fields. A frozen class is several times as slow to fill."""


class Exchange:
    """Takes steps on an instance. The arrays' layout is that of `hgpmpc_step`."""

    def __init__(self, instance: Instance, nx: int, nu: int, horizon: int) -> None:
        states, inputs = (horizon + 1) * nx, horizon * nu
        given, found = np.zeros(nx + nu + states + inputs), np.zeros(3 + nu + states + inputs + horizon + 2)
        self._instance, self._step = instance, instance.library.hgpmpc_step
        self._handle = ctypes.byref(instance.handle)
        self._given, self._found = (ctypes.c_void_p(array.ctypes.data) for array in (given, found))

        self.x, applied, x_ref, u_ref = np.split(given, np.cumsum([nx, nu, states]))
        self._x_ref, self._u_ref = x_ref.reshape(horizon + 1, nx), u_ref.reshape(horizon, nu)
        self._shapes = self.x.shape, self._x_ref.shape, self._u_ref.shape
        self.put_x, self._put_applied = filler(self.x, "x"), filler(applied, "applied")
        self._put_x_ref, self._put_u_ref = filler(self._x_ref, "x_ref"), filler(self._u_ref, "u_ref")

        ends = np.cumsum([3, nu, states, inputs, horizon])
        self._head, self._u, x_plan, u_plan, self._modes, tail = np.split(found, ends)
        self._x_plan, self._u_plan = x_plan.reshape(horizon + 1, nx), u_plan.reshape(horizon, nu)
        self._u_address = ctypes.c_void_p(self._u.ctypes.data)
        tail[:] = np.nan, 1.0  # the optimality and the learnt share, which format 1 does not report
        self._memory, self._read_scalars = found.data, struct.Struct(f"2d{8 * (ends[-1] - 2)}x2d").unpack

    def put(self, x: Any, x_ref: Any, u_ref: Any) -> None:
        """Pass the state and the references."""
        if (
            type(x) is type(x_ref) is type(u_ref) is _ARRAY
            and (x.shape, x_ref.shape, u_ref.shape) == self._shapes
        ):
            try:
                self._x_ref[...], self._u_ref[...], self.x[...] = x_ref, u_ref, x
                return
            except (TypeError, ValueError, OverflowError):
                pass  # they hold no numbers, which the long way says
        self._put_x_ref(x_ref)
        if u_ref is None:
            self._u_ref.fill(0.0)
        else:
            self._put_u_ref(u_ref)
        self.put_x(x)

    def run(self, applied: Any, index: int, began: float) -> StepResult:
        """Take a step on what has been passed, or track the row `index`. The result has arrays of its own."""
        if applied is not None:
            self._put_applied(applied)
        status = self._step(self._handle, self._given, applied is not None, index, self._found)
        iterations, unknown_mode, optimality, learnt_share = self._read_scalars(self._memory)
        result: Any = _Unfrozen()
        result.u = self._u.copy()
        result.status = _STATUSES[status]
        result.x_plan = self._x_plan.copy()
        result.u_plan = self._u_plan.copy()
        result.modes = self._modes.astype(_INDEX)
        result.time = perf_counter() - began
        result.iterations = int(iterations)
        result.unknown_mode = unknown_mode != 0.0
        result.fallback = False
        result.optimality = optimality
        result.learnt_share = learnt_share
        result.__class__ = StepResult
        return result

    def feedback(self, x: Any, elapsed: float) -> tuple[Array, Status]:
        """The input between two steps, and its status."""
        self.put_x(x)
        status = self._instance.library.hgpmpc_feedback(self._handle, self._given, elapsed, self._u_address)
        return self._u.copy(), _STATUSES[status]

    @property
    def seconds(self) -> float:
        """Of the last step, in C."""
        return float(self._head[2])
