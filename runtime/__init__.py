"""Loads an exported controller and runs it. Needs only NumPy and onnxruntime."""

from . import moved
from .controller import Controller
from .errors import InputError, ToolError
from .result import Status, StepResult

__all__ = ["Controller", "InputError", "Status", "StepResult", "ToolError"]

moved.install()
