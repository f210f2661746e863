"""Where each mode holds: labelling a run, learning the map, and writing it for controllers."""

from .blob import map_blob
from .labels import UNKNOWN, Labels, label
from .onnx_graph import map_onnx
from .settings import MapperSettings
from .state import MapState, map_probabilities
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
