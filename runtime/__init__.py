"""Loads an exported controller and runs it. Needs only NumPy and onnxruntime."""

from .controller import Controller
from .errors import InputError, ToolError
from .result import Status, StepResult

__all__ = ["Controller", "InputError", "Status", "StepResult", "ToolError"]
