"""The inputs' push on each learnt rate: what an error in the actuators' gain multiplies."""

from functools import lru_cache

import casadi as ca

from .definition import Problem
from .dynamics import factorise
from .residual import observed_states
from .tracing import symbols


@lru_cache(maxsize=16)
def input_push(problem: Problem) -> ca.Function:
    """(x, acting input, parameters) -> the residual that a relative rise of all inputs amounts to, per unit.

    `problem` is as its user wrote it. For v' = 20 f - 9.81 with v's rate learnt, the push is 20 f.
    """
    equations, (x, u, p) = problem.equations, symbols(*problem.sizes)
    terms = ca.SX.sym("terms", len(problem.rates) - len(equations.learnt_states))
    rates, rows = equations.function(x, u, p, terms), observed_states(problem)
    direct = ca.sparsify(ca.DM.eye(problem.nx))[:, equations.learnt_states]
    direct *= problem.dt if problem.integrator == "discrete" else 1.0
    gain = ca.horzcat(direct, ca.jacobian(rates, terms))[rows, :]
    push = factorise(gain.T @ gain)(gain.T @ ca.jtimes(rates, u, u)[rows])
    return ca.Function("push", [x, u, p], [ca.cse(ca.substitute(push, terms, ca.SX.zeros(terms.numel())))])
