"""The runs to fly, and the closed loop that flies one."""

from .definition import Run, Scenario, compare_problems, load_scenario, neighbours

__all__ = ["Run", "Scenario", "compare_problems", "load_scenario", "neighbours"]
