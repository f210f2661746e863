"""IPOPT and fatrop, through CasADi, run to convergence.

The time spent in CasADi's interpreted model functions is taken off, as if that code were compiled and free.
"""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from hgpmpc.codegen import Problem
from hgpmpc.codegen.problem.residual import stage_step

from .common import Answer, Settings, Step

PARAMETERS = ("x_ref", "u_ref", "mean", "slope", "anchor", "damping", "parameters")
EXACT: Settings = {"solver": "ipopt", "soft": True, "tolerance": 1e-9, "barrier": 1e-1}


def search_space(solver: str) -> tuple[list[Settings], dict[str, Sequence[Any]]]:
    """The settings to start a search from, and the values that each option may take."""
    starts = [{"solver": solver, "soft": soft, "tolerance": 1e-6, "barrier": 1e-1} for soft in (True, False)]
    return starts, {"barrier": (1e-1, 1e-3, 1e-5), "tolerance": (1e-6, 1e-4)}


class Program:
    """A step's problem, stage by stage, in the order from which fatrop detects the structure.

    A stage's unknowns are its state, the inputs before it that have a rate limit, its input and a slack
    for each soft row. The weights and penalties are those of the step that it is built from.
    """

    def __init__(self, problem: Problem, example: Step, soft: bool) -> None:
        self.problem, self.soft = problem, soft
        self.rated = [problem.inputs.index(name) for name in problem.rate_limits]
        self.applies = problem.rows.applies(problem.horizon)
        data, N, nx = example.data, problem.horizon, problem.nx
        given = {name: ca.SX.sym(name, *np.atleast_2d(getattr(data, name)).T.shape) for name in PARAMETERS}
        states = [ca.SX.sym(f"x{k}", nx + len(self.rated)) for k in range(N + 1)]
        unknowns, constraints, self.equality, cost = [], [], [], 0
        for k, state in enumerate(states):
            u = ca.SX.sym(f"u{k}", problem.nu if k < N else 0)
            slack = ca.SX.sym(f"s{k}", int(self.applies[k].sum()) if soft else 0)
            unknowns += [state, u, slack]
            z, error = ca.vertcat(state[:nx], u), state[:nx] - given["x_ref"][:, k]
            cost += ca.bilin(ca.sparsify(ca.DM(data.Q if k < N else data.P)), error, error)
            equal, unequal = [], []
            if k < N:
                features = ca.vertcat(*(z[i] for indices in problem.gp_indices for i in indices))
                cost += ca.dot(given["damping"][:, k], (features - given["anchor"][:, k]) ** 2)
                cost += ca.bilin(
                    ca.sparsify(ca.DM(data.R)), u - given["u_ref"][:, k], u - given["u_ref"][:, k]
                )
                equal.append(states[k + 1] - ca.vertcat(self._next(z, given, k), *(u[i] for i in self.rated)))
                unequal += [u[i] - state[nx + j] for j, i in enumerate(self.rated)]
            if k == 0:
                equal.append(state[:nx])
            values = ca.sparsify(ca.DM(problem.rows.matrix[self.applies[k], : z.numel()])) @ z
            if soft and slack.numel():
                cost += ca.dot(ca.DM(data.penalties[k, self.applies[k]]), slack)
                unequal += [values + slack, values - slack]
            else:
                unequal.append(values)
            constraints += equal + unequal
            self.equality += [True] * ca.vertcat(*equal).numel() + [False] * ca.vertcat(*unequal).numel()
        parameters = ca.veccat(*given.values())
        self.nlp = {"x": ca.vertcat(*unknowns), "f": cost, "g": ca.vertcat(*constraints), "p": parameters}
        self.starts = np.cumsum([0, *(part.numel() for part in unknowns)])

    def _next(self, z: ca.SX, given: dict[str, ca.SX], k: int) -> ca.SX:
        residual = (given[name][:, k] for name in ("mean", "slope", "anchor"))
        return stage_step(self.problem)(
            z[: self.problem.nx], z[self.problem.nx :], given["parameters"], *residual
        )

    def arguments(self, step: Step) -> dict[str, np.ndarray]:
        """The first guess, the bounds and the parameters."""
        problem, data, N = self.problem, step.data, self.problem.horizon
        inputs = [np.broadcast_to(side, step.u.shape) for side in (data.input_lower, data.input_upper)]
        moves = problem.dt * np.array([problem.rate_lower, problem.rate_upper])[:, self.rated]
        last = data.last_input[self.rated]
        unknowns, constraints = [], []  # rows: (guess,) lower, upper

        def free(guess: np.ndarray) -> np.ndarray:
            return np.array([guess, np.full_like(guess, -np.inf), np.full_like(guess, np.inf)])

        for k in range(N + 1):
            unknowns += [free(step.x[k]), free(step.u[max(k - 1, 0), self.rated])]
            if k == 0 and np.isfinite(last).all():
                unknowns[-1] = np.array([last, last - 1e-9, last + 1e-9])
            if k < N:
                unknowns.append(np.array([step.u[k], inputs[0][k], inputs[1][k]]))
                constraints.append(np.zeros((2, problem.nx + len(self.rated))))
                constraints += [np.array([data.x0, data.x0]), moves] if k == 0 else [moves]
            lower, upper = data.row_lower[k, self.applies[k]], data.row_upper[k, self.applies[k]]
            far = np.full_like(lower, np.inf)
            if self.soft:
                unknowns.append(np.array([np.zeros_like(far), np.zeros_like(far), far]))
                constraints += [np.array([lower, far]), np.array([-far, upper])]
            else:
                constraints.append(np.array([lower, upper]))
        values = *np.hstack(unknowns), *np.hstack(constraints)
        parameters = np.concatenate([np.ravel(getattr(data, name)) for name in PARAMETERS])
        return {**dict(zip(("x0", "lbx", "ubx", "lbg", "ubg"), values, strict=True)), "p": parameters}

    def plan(self, unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nx, nu, starts = self.problem.nx, self.problem.nu, self.starts
        return unknowns[starts[:-1:3, None] + np.arange(nx)], unknowns[starts[1:-3:3, None] + np.arange(nu)]


class Nonlinear:
    """IPOPT or fatrop, started from the last plan."""

    def __init__(self, program: Program, settings: Settings) -> None:
        self._program, name = program, settings["solver"]
        own = {
            "print_level": 0,
            "tol": settings["tolerance"],
            "mu_init": settings["barrier"],
            "max_iter": 300,
        }
        options: dict[str, Any] = {"print_time": False, "record_time": True, "calc_lam_p": False, name: own}
        if name == "ipopt":
            own["sb"] = "yes"
        else:
            options |= {"structure_detection": "auto", "equality": program.equality}
        self._solver = ca.nlpsol(name, name, program.nlp, options)

    def solve(self, step: Step) -> Answer:
        unknowns = self._solver(**self._program.arguments(step))["x"].full().ravel()
        statistics = self._solver.stats()
        in_model = sum(value for key, value in statistics.items() if key.startswith("t_wall_nlp_"))
        seconds = statistics["t_wall_total"] - in_model
        return Answer(*self._program.plan(unknowns), statistics["success"], seconds, statistics["iter_count"])
