"""The compiled-in map: its C source, and a check that it agrees with `map.onnx`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..export.render import render
from .blob import BLOB_VERSION, map_blob, names_checksum
from .grid import AXIS_BYTES, HEADER_BYTES, PALETTE, Grid
from .onnx_graph import map_onnx
from .state import map_grid

if TYPE_CHECKING:
    from ..model import Model

_CHECK_POINTS = 4000
_TOLERANCE = 0.1  # on any mode's probability
_LEAST_AGREEMENT = 0.95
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


def check_map(model: Model) -> tuple[float, tuple[str, ...]]:
    """Compare the grid with the ONNX model in onnxruntime, on visited ground and all over the map."""
    import onnxruntime

    grid = map_grid(model)
    width = np.array([len(axis) for axis in grid.axes]) / grid.scale
    points = grid.low + width * np.random.default_rng(0).random((_CHECK_POINTS, len(grid.axes)))
    if model.map is not None:
        visited = model.map.memory.points
        points = np.vstack([points, visited[:: 1 + len(visited) // _CHECK_POINTS]])
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    session = onnxruntime.InferenceSession(map_onnx(model), options, providers=["CPUExecutionProvider"])
    (exact,) = session.run(None, {"points": points.astype(np.float32)})
    agreement = float((np.abs(exact - grid.probabilities(points)).max(axis=1) <= _TOLERANCE).mean())
    warnings = _resolution_warnings(grid, width, model) if model.map is not None else []
    if agreement < _LEAST_AGREEMENT:
        warnings.append(
            f"The compiled-in map agrees with map.onnx at only {agreement:.0%} of the points tested. "
            "Raise the mapper's blob_bytes and map again."
        )
    return agreement, tuple(warnings)


def _resolution_warnings(grid: Grid, width: np.ndarray, model: Model) -> list[str]:
    spacing = np.spacing(np.abs(grid.low))
    return [
        f"Map variable {name!r} is near {grid.low[i]:.3g}, where single precision resolves only "
        f"{spacing[i]:.2g} of a map {width[i]:.3g} wide. Measure it from a nearer origin."
        for i, name in enumerate(model.problem.map_over)
        if spacing[i] > width[i] / 256
    ]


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
