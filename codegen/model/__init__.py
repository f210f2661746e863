"""A learnt model, and its folder on disk."""

from ..gp.flaws import Flaws
from .definition import DEFAULT_MODE, UNKNOWN_MODE, Model, map_extent
from .forecast import Forecast
from .store import MOST_MODES

__all__ = ["DEFAULT_MODE", "Flaws", "Forecast", "MOST_MODES", "Model", "UNKNOWN_MODE", "map_extent"]
