"""Flying a scenario's runs in order, with a chosen controller, and their figures."""

from .runs import ACCURACY_POINTS, Maps, Progress, RunResult, flight_samples, fly_study, map_accuracy, use_map

__all__ = [
    "ACCURACY_POINTS",
    "Maps",
    "Progress",
    "RunResult",
    "flight_samples",
    "fly_study",
    "map_accuracy",
    "use_map",
]
