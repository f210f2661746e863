"""Holding an exported folder against its model, against IPOPT and BONMIN, and against its promise."""

from .findings import Finding, Validation, Verdict
from .job import Options, validate

__all__ = ["Finding", "Options", "Validation", "Verdict", "validate"]
