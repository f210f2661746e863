"""A learnt model, and its folder on disk."""

from .definition import DEFAULT_MODE, UNKNOWN_MODE, Model, map_extent
from .store import MOST_MODES

__all__ = ["DEFAULT_MODE", "MOST_MODES", "Model", "UNKNOWN_MODE", "map_extent"]
