"""A map in Python, as the function that the C calls."""

import ctypes
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .arguments import fill
from .manifest import Manifest
from .onnx_map import MapFunction, OnnxMap

_MAP_CALLBACK = ctypes.CFUNCTYPE(
    ctypes.c_int, ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p
)


def as_callback(function: MapFunction, manifest: Manifest, errors: list[BaseException]) -> Any:
    """What the function raises is put into `errors`."""
    real = ctypes.c_float if manifest.precision == "single" else ctypes.c_double
    widths = (len(manifest.map_over), len(manifest.modes))
    calls: dict[int, Callable[[], None]] = {}  # by n: the C always passes the same two arrays

    def bind(n: int, addresses: Sequence[int]) -> Callable[[], None]:
        points, probabilities = (
            np.asarray((real * (n * w)).from_address(a), dtype=real).reshape(n, w)
            for w, a in zip(widths, addresses, strict=True)
        )
        if isinstance(function, OnnxMap) and function.can_bind:
            return function.bind(points, probabilities)
        return lambda: fill(probabilities, function(points.copy()), "the map's result")

    def callback(_: int, n: int, *addresses: int) -> int:
        try:
            if n not in calls:
                calls[n] = bind(n, addresses)
            calls[n]()
        except BaseException as error:  # it cannot pass through the C, so it is raised after the step
            errors.append(error)
            return 1
        return 0

    return _MAP_CALLBACK(callback)
