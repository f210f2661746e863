"""Refusing a model that is too stiff for its integrator."""

import casadi as ca
import numpy as np

from ...runtime.errors import InputError
from ...runtime.result import Array
from .definition import Problem
from .tracing import symbols

MOST_GROWTH = 10.0
"""Of a motion that should decay, within one step. A plan can live with the slight growth that Euler's method
gives an oscillation, but not with this."""

_STABILITY_POLYNOMIALS = {"euler": [1.0, 1.0], "rk4": [1 / 24, 1 / 6, 1 / 2, 1, 1]}


def check_stiffness(problem: Problem, x: Array, u: Array) -> None:
    """Raise InputError if, at this point, the integrator makes a fast decay explode."""
    if problem.integrator not in _STABILITY_POLYNOMIALS:
        return
    state = symbols(*problem.sizes)[0]
    rates = problem.equations.function(state, u, problem.parameter_values, 0)
    jacobian = ca.Function("jacobian", [state], [ca.jacobian(rates, state)])(x).full()
    if not np.isfinite(jacobian).all():
        return
    poles = np.linalg.eigvals(jacobian)
    poles = poles[poles.real < 0]
    growth = np.abs(
        np.polyval(_STABILITY_POLYNOMIALS[problem.integrator], poles * problem.dt / problem.substeps)
    )
    if (growth > MOST_GROWTH ** (1 / problem.substeps)).any():
        raise InputError(
            f"the model is stiff: it has a time constant of {1 / np.abs(poles).max():.2g}, so "
            f"{problem.integrator} is unstable in steps of {problem.dt / problem.substeps:.2g}. "
            "Use integrator='implicit', with few substeps."
        )
