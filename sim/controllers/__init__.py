"""The paper's controllers on IPOPT and BONMIN, behind the generated controller's step interface."""

from .ipopt import solve_stage_data
from .regions import Region
from .transcription import Solution

__all__ = ["Region", "Solution", "solve_stage_data"]
