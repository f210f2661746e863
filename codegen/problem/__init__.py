"""The control problem that a user describes, and what follows from it alone."""

from .definition import MAX_DELAY_STEPS, MAX_HORIZON, MAX_INPUTS, MAX_STATES, Problem

__all__ = ["MAX_DELAY_STEPS", "MAX_HORIZON", "MAX_INPUTS", "MAX_STATES", "Problem"]
