"""An unstable linear system in a plane of three modes tracks a figure 8, then the edge of its limits.

The system, its weights and its modes are from the paper by D'Souza, Pant and Fischmeister that hgpmpc
implements. The paper gives no step and no references, so those are this example's own.
"""

from math import exp, inf

import casadi as ca
import numpy as np

from hgpmpc.codegen import Problem
from hgpmpc.sim import Mode, ModePlant, Regions, Route, Run, Scenario

DT = 0.05


def dynamics(x, u):
    """The exact step of dx1/dt = x1 + u1, dx2/dt = -x2 + u2."""
    growth, decay = exp(DT), exp(-DT)
    return ca.vertcat(growth * x[0] + (growth - 1) * u[0], decay * x[1] + (1 - decay) * u[1])


problem = Problem(
    name="planar",
    states=["x1", "x2"],
    inputs=["u1", "u2"],
    dynamics=dynamics,
    integrator="discrete",
    dt=DT,
    horizon=30,
    weights={"x1": 50, "x2": 50, "u1": 0.01, "u2": 0.01},
    bounds={"x1": (0, 4), "x2": (-0.05, 4), "u1": (-5, 5), "u2": (-5, 5)},
    residuals={"x1": ["x2"]},  # the rate of x1 has an error that depends on x2
    map_over=["x1", "x2"],
    probability=0.99,
)

# The rest is the simulated world. Only `hgpmpc sim` uses it; the controller never sees it.

# fmt: off
RED = [-5.86024026e-05, -9.09922063e-05, 4.17839279e-03, 5.46798390e-03,
       -8.74124645e-02, -7.68274967e-02, 4.89430419e-01, 1.38718238e-01]
BLUE = [3.48167424e-05, 2.29572396e-05, -1.92304178e-03, -5.29264039e-04, 3.35480619e-02,
        5.82899495e-04, -1.87669116e-01, 9.30450457e-03, 2.20458632e-01]
# fmt: on


def push(polynomial, scale, noise):
    def drift(z):
        return scale * np.polyval(polynomial, np.clip(z["x2"], -5, 5))

    return Mode(residual={"x1": drift}, noise={"x1": noise})


modes = {"red": push(RED, 4, 0.2), "green": push(RED, -4, 0.15), "blue": push(BLUE, 4, 0.25)}
regions = Regions("blue", [("red", {"x1": (-inf, 1)}), ("green", {"x2": (2, inf)})])
plant = ModePlant(problem, modes, regions)

turn = np.linspace(0, 2 * np.pi, 101)
sweep = Route({"x1": [2, 2, 2], "x2": [-0.05, 4, -0.05]}, duration=6, follow=True, headroom=0)
survey = Route({"x1": [2.8, 2.8, 0.3, 0.3, 2], "x2": [0.3, 3.2, 3.2, 0.3, 0.3]}, duration=8, follow=True)
lobes = {"t": np.arange(101) * DT, "x1": 1.5 + np.sin(turn), "x2": 2 + np.sin(2 * turn)}
figure8 = Route(lobes, follow=True, headroom=0)
boundary = Route({"x1": [2, 0, 0], "x2": [-0.05, -0.05, 3.5]}, duration=5, follow=True, headroom=0)

scenario = Scenario(
    training=[Run(sweep, ModePlant(problem, modes, mode), name=mode) for mode in modes],
    runs=[
        Run(survey, plant, name="survey", survey=True),
        *[Run(figure8, plant, name="figure 8")] * 2,
        *[Run(boundary, plant, name="boundary")] * 2,
    ],
)
