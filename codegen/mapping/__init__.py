"""Where each mode holds: labelling a run, learning the map, and writing it for controllers."""

from ..problem.mapper import MapperSettings
from .blob import map_blob
from .labels import UNKNOWN, Labels, label
from .lookup import map_probabilities
from .onnx_graph import map_onnx
from .state import MapState
from .update import MapReport, update_map

__all__ = [
    "UNKNOWN",
    "Labels",
    "MapReport",
    "MapState",
    "MapperSettings",
    "label",
    "map_blob",
    "map_onnx",
    "map_probabilities",
    "update_map",
]
