"""The offline tools: describe a problem, learn its model from logs, and export a controller.

Names load on first use, so that a command pays only for the libraries that it needs.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .. import runtime as _runtime  # noqa: F401  (makes the modules that have moved importable)

if TYPE_CHECKING:
    from .logs.format import LogFormat
    from .problem import Problem
    from .problem.file import load_problem
    from .problem.limits import Limit
    from .problem.mapper import MapperSettings
    from .problem.settings import ControllerSettings

_MODULES = {
    "ControllerSettings": "problem.settings",
    "Limit": "problem.limits",
    "LogFormat": "logs.format",
    "MapperSettings": "problem.mapper",
    "Problem": "problem",
    "load_problem": "problem.file",
}
__all__ = ["ControllerSettings", "Limit", "LogFormat", "MapperSettings", "Problem", "load_problem"]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_MODULES[name]}", __name__), name)
