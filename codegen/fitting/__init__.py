"""From logs to a model: its GPs, its map and the labels of a run."""

from .gps import Progress, fit

__all__ = ["Progress", "fit"]
