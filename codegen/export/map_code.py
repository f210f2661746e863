"""The compiled-in map: its C source."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..mapping.agreement import check_map
from ..mapping.blob import BLOB_VERSION, map_blob, names_checksum
from ..mapping.grid import AXIS_BYTES, HEADER_BYTES, PALETTE
from ..model import Model
from .render import render

_COARSE = 1e-4  # of the ground's width


@dataclass(frozen=True)
class CompiledMap:
    source: str
    blob: bytes
    agreement: float
    """The share of test points where no mode's probability differs from `map.onnx` by more than 0.1."""
    warnings: tuple[str, ...]


def compile_map(model: Model, precision: str = "single") -> CompiledMap:
    """The C file with the map and its look-up. Both precisions get the same map."""
    blob = map_blob(model)
    agreement, warnings = check_map(model)
    if precision == "single":
        warnings += _precision_warnings(model)
    variables = len(model.problem.map_over)
    source = render(
        "c/src/NAME_map.c.jinja",
        name=model.problem.name,
        precision=precision,
        version=BLOB_VERSION,
        variables=variables,
        modes=len(model.modes),
        names=names_checksum(model.modes, model.problem.map_over),
        header_bytes=HEADER_BYTES,
        axis_bytes=AXIS_BYTES,
        palette_rows=PALETTE,
        size=len(blob),
        lines=[", ".join(map(str, blob[start : start + 20])) for start in range(0, len(blob), 20)],
    )
    return CompiledMap(source, blob, agreement, warnings)


def _precision_warnings(model: Model) -> tuple[str, ...]:
    """Far from the origin, a step's travel is lost in rounding long before the map's cells are."""
    ground = np.array(model.extent) if model.map is None else model.map.memory.points
    if not ground.size:
        return ()
    size, width = np.abs(ground).max(axis=0), np.ptp(ground, axis=0).max()
    return tuple(
        f"{name!r} is near {size[i]:.3g}, which a single-precision controller rounds to steps of "
        f"{spacing:.2g}. Measure it from a nearer origin, or export with --precision double."
        for i, name in enumerate(model.problem.map_over)
        if (spacing := np.spacing(np.float32(size[i]))) > _COARSE * width > 0
    )
