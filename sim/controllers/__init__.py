"""The paper's controllers on IPOPT and BONMIN, behind the generated controller's step interface."""

from .factory import KINDS, make_controller
from .fallback import with_fallback
from .ipopt import solve_stage_data
from .regions import Region
from .transcription import Solution

__all__ = ["KINDS", "Region", "Solution", "make_controller", "solve_stage_data", "with_fallback"]
