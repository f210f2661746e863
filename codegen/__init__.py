"""The offline tools: describe a problem, learn its model from logs, and export a controller.

Names load on first use, so that a command pays only for the libraries that it needs.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .logs.format import LogFormat
    from .mapping.settings import MapperSettings
    from .problem import Problem
    from .problem_file import load_problem
    from .problem_limits import Limit
    from .settings import ControllerSettings

_MODULES = {
    "ControllerSettings": "settings",
    "Limit": "problem_limits",
    "LogFormat": "logs.format",
    "MapperSettings": "mapping.settings",
    "Problem": "problem",
    "load_problem": "problem_file",
}
__all__ = ["ControllerSettings", "Limit", "LogFormat", "MapperSettings", "Problem", "load_problem"]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_MODULES[name]}", __name__), name)
