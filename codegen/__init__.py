"""The offline tools: describe a problem, learn its model from logs, and export a controller.

Names load on first use, so that a command pays only for the libraries that it needs.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .. import runtime as _runtime  # noqa: F401  (makes the modules that have moved importable)

if TYPE_CHECKING:
    from .export import export as export_controller
    from .fitting.job import fit_model
    from .fitting.maps import label_run, learn_map
    from .logs.format import LogFormat
    from .model import Model
    from .problem import Problem
    from .problem.file import load_problem
    from .problem.limits import Limit
    from .problem.mapper import MapperSettings
    from .problem.settings import ControllerSettings
    from .reference.job import make_reference

__all__ = [
    "ControllerSettings",
    "Limit",
    "LogFormat",
    "MapperSettings",
    "Model",
    "Problem",
    "export_controller",
    "fit_model",
    "label_run",
    "learn_map",
    "load_problem",
    "make_reference",
]
_PLACES = {
    "ControllerSettings": "problem.settings",
    "Limit": "problem.limits",
    "LogFormat": "logs.format",
    "MapperSettings": "problem.mapper",
    "Model": "model",
    "Problem": "problem",
    "export_controller": "export:export",
    "fit_model": "fitting.job",
    "label_run": "fitting.maps",
    "learn_map": "fitting.maps",
    "load_problem": "problem.file",
    "make_reference": "reference.job",
}


def __getattr__(name: str) -> Any:
    if name not in _PLACES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module, _, there = _PLACES[name].partition(":")
    return getattr(importlib.import_module(f".{module}", __name__), there or name)
