"""The parameters that have a value for each stage. A caller may set them before every step."""

import ctypes
from collections.abc import Mapping
from typing import Any

import numpy as np

from .arguments import fill, numbers
from .library import Instance
from .manifest import Manifest
from .result import ABSURD


class Varying:
    """Their table [N + 1, parameters], which changes only once the C has taken it."""

    def __init__(self, instance: Instance, manifest: Manifest) -> None:
        defaults = np.array([manifest.parameters[name] for name in manifest.varying], dtype=float)
        self._taken = np.tile(defaults, (manifest.horizon + 1, 1))
        self._staged, self._shape = self._taken.copy(), (manifest.horizon + 1,)
        self._columns = dict(zip(manifest.varying, self._staged.T, strict=True))
        self._arguments = ctypes.byref(instance.handle), ctypes.c_void_p(self._staged.ctypes.data)
        self._set = instance.library.hgpmpc_set_varying if manifest.varying else None

    def stage(self, parameters: Mapping[str, Any]) -> dict[str, Any]:
        """Note the values of those among `parameters` that vary, and return the others."""
        fixed = {}
        self._staged[...] = self._taken
        for name, value in parameters.items():
            if (column := self._columns.get(name)) is None:
                fixed[name] = value
            elif isinstance(value, float) or (
                type(value) is np.ndarray and value.shape == self._shape and value.dtype.kind == "f"
            ):
                column[...] = value
            elif (values := numbers(value, f"the parameter {name!r}")).size == 1:
                column.fill(values.item())
            else:
                fill(column, values, repr(name))
        return fixed

    def is_sound(self) -> bool:
        """Whether the C will take the values noted."""
        return bool((np.abs(self._staged) <= ABSURD).all())

    def send(self) -> bool:
        """Hand the values noted to the C. False if it refuses them."""
        if self._set is not None and self._set(*self._arguments):
            return False
        self._taken[...] = self._staged
        return True
