"""Whether the grid that firmware gets agrees with `map.onnx`."""

import numpy as np

from .grid import Grid
from .learnt import Learnt
from .lookup import map_grid
from .onnx_graph import map_onnx

_CHECK_POINTS = 4000
_TOLERANCE = 0.1  # on any mode's probability
_LEAST_AGREEMENT = 0.95


def check_map(model: Learnt) -> tuple[float, tuple[str, ...]]:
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


def _resolution_warnings(grid: Grid, width: np.ndarray, model: Learnt) -> list[str]:
    spacing = np.spacing(np.abs(grid.low))
    return [
        f"Map variable {name!r} is near {grid.low[i]:.3g}, where single precision resolves only "
        f"{spacing[i]:.2g} of a map {width[i]:.3g} wide. Measure it from a nearer origin."
        for i, name in enumerate(model.problem.map_over)
        if spacing[i] > width[i] / 256
    ]
