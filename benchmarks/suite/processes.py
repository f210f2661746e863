"""A large model and a stiff one. Each case names the project that its numbers come from."""

from itertools import pairwise

import casadi as ca
import numpy as np
from scipy.optimize import fsolve

from hgpmpc.codegen import Problem

from .case import Case


def chain() -> Case:
    """acados/acados, chain_mass, three free masses beside a wall. RK4 stands for their integrator."""
    dt, mass, slack, end = 0.2, 0.033, 0.033, [0.792, 0, 0]

    def dynamics(x, u):
        links = [far - near for near, far in pairwise([0, *ca.vertsplit(x[:12], 3)])]
        tensions = [link * (1 - slack / ca.norm_2(link)) for link in links]
        forces = [(outer - inner) / mass - ca.DM([0, 0, 9.81]) for inner, outer in pairwise(tensions)]
        return ca.vertcat(x[12:], u, *forces)

    def imbalance(places):
        return dynamics(ca.DM(np.r_[places, end, np.zeros(9)]), ca.DM.zeros(3))[12:].full().ravel()

    sagging = np.linspace(0.25, 0.75, 3)[:, None] * end - [0, 0, 1]
    rest = np.r_[fsolve(imbalance, sagging.ravel()), end, np.zeros(9)]
    states = [
        f"{kind}{axis}{i}" for kind, count in (("", 4), ("v", 3)) for i in range(count) for axis in "xyz"
    ]
    inputs, weights = ["ux", "uy", "uz"], np.diag(np.repeat([1, 4, 1], [9, 3, 9]))
    problem = Problem(
        name="chain",
        states=states,
        inputs=inputs,
        dynamics=dynamics,
        dt=dt,
        horizon=40,
        substeps=2,
        trim=dict(zip(states, rest, strict=True)),
        Q=dt * weights,
        R=0.01 * dt * np.eye(3),
        P=weights,
        bounds=dict.fromkeys(inputs, (-1, 1)) | {f"y{i}": (-0.05, None) for i in range(4)},
    )
    start = rest
    for _ in range(5):
        start = problem.next_state(start, [-1, 1, 1])
    return Case(problem, start, 25, lambda k, x: (rest, np.zeros(3)))


def reactor() -> Case:
    """do-mpc/do-mpc, industrial_poly, in hours and kg. A far reference stands for their linear cost."""
    heat, outside = 950.0, 200.0  # of the reaction; and the mass in the cooling loop

    def dynamics(x, u):
        water, monomer, polymer, tank, steel, jacket, loop, cooler = ca.vertsplit(x[:8])
        feed, total = u[0], water + monomer + polymer
        activity = 7 * monomer * (4 + 28 * polymer / (monomer + polymer))
        in_tank = activity * ca.exp(-8500 / 8.314 / tank) * (1 - outside / total)
        in_loop = activity * ca.exp(-8500 / 8.314 / loop) * outside / total
        wall = 65 * ca.dot(ca.DM([17280, 3600, 360]), x[:3]) / total
        to_steel, to_jacket = wall * (tank - steel), wall * (steel - jacket)
        to_loop, to_cooler = 1e5 * (tank - loop), 3.6e6 * (loop - cooler)
        return ca.vertcat(
            0.333 * feed,
            0.667 * feed - in_tank - in_loop,
            in_tank + in_loop,
            (heat * in_tank - 3 * feed * (tank - 298.15) - to_steel - to_loop) / (5 * total),
            (to_steel - to_jacket) / 18330,
            60 * (u[1] - jacket) + to_jacket / 21000,
            (heat * in_loop + to_loop - to_cooler) / (5 * outside),
            100 * (u[2] - cooler) + to_cooler / 4200,
            feed,
        )

    states = ["water", "monomer", "polymer", "tank", "steel", "jacket", "loop", "cooler", "fed"]
    start, product = [1e4, 853, 26.5, 363.15, 363.15, 363.15, 308.15, 308.15, 300], np.eye(9)[2]
    problem = Problem(
        name="reactor",
        states=states,
        inputs=["feed", "jacket_inlet", "cooler_inlet"],
        dynamics=dynamics,
        outputs=lambda x, u: {
            "runaway": x[3] + heat * x[1] / (5 * ca.sum1(x[:3]))
        },  # should the cooling fail
        integrator="implicit",
        substeps=2,
        dt=50 / 3600,
        horizon=20,
        trim=dict(zip(states, start, strict=True)),
        weights={"polymer": 1e-5, "feed": 2e-7, "jacket_inlet": 4e-3, "cooler_inlet": 2e-3},
        P=1e-5 * np.diag(product),
        bounds={"tank": (361.15, 365.15), "runaway": (None, 382.15), "fed": (0, 3e4), "feed": (0, 3e4)}
        | dict.fromkeys(["jacket_inlet", "cooler_inlet"], (333.15, 373.15)),
    )
    return Case(problem, start, 30, lambda k, x: (5e4 * product, [1.5e4, 353, 353]), penalty=1e6)
