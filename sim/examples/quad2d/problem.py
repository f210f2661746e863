"""A planar quadrotor repeats a figure 8 through three wind zones, two of which change after run 3.

The task and its numbers are from the paper by D'Souza, Pant and Fischmeister that hgpmpc implements.
"""

from math import inf, radians

import casadi as ca
import numpy as np

from hgpmpc.codegen import Problem
from hgpmpc.sim import Mode, ModePlant, Regions, Route, Run, Scenario

MASS = 0.027  # kg
ARM = 0.0397  # m
INERTIA = 1.4e-5  # kg m²
THRUST = (0.056323, 0.222512)  # N, for each pair of rotors


def dynamics(x, u):
    _, vx, _, vz, theta, omega = ca.vertsplit(x)
    lift = (u[0] + u[1]) / MASS
    spin = ARM * (u[1] - u[0]) / (INERTIA * 2**0.5)
    return ca.vertcat(vx, ca.sin(theta) * lift, vz, ca.cos(theta) * lift - 9.8, omega, spin)


problem = Problem(
    name="quad2d",
    states=["x", "vx", "z", "vz", "theta", "omega"],
    inputs=["t1", "t2"],
    dynamics=dynamics,
    integrator="euler",
    dt=0.05,
    horizon=30,
    weights={"x": 20, "vx": 1, "z": 20, "vz": 1, "theta": 1, "omega": 1, "t1": 0.01, "t2": 0.01},
    bounds={
        "x": (0, 4),
        "vx": (-5, 5),
        "z": (-0.05, 4),
        "vz": (-5, 5),
        "theta": (-radians(85), radians(85)),
        "omega": (-5, 5),
        "t1": THRUST,
        "t2": THRUST,
    },
    residuals={"x": ["omega"]},  # the rate of x has an error that depends on omega
    map_over=["x", "z"],
    probability=0.99,
)

# The rest is the simulated world. Only `hgpmpc sim` uses it; the controller never sees it.

# fmt: off
RED = [-5.86024026e-05, -9.09922063e-05, 4.17839279e-03, 5.46798390e-03,
       -8.74124645e-02, -7.68274967e-02, 4.89430419e-01, 1.38718238e-01]
BLUE = [3.48167424e-05, 2.29572396e-05, -1.92304178e-03, -5.29264039e-04, 3.35480619e-02,
        5.82899495e-04, -1.87669116e-01, 9.30450457e-03, 2.20458632e-01]
# fmt: on


def wind(polynomial, scale, noise):
    def drift(z):
        return scale * np.polyval(polynomial, np.clip(z["omega"], -5, 5))

    return Mode(residual={"x": drift}, noise={"x": noise})


def zones(middle, corner):
    return Regions(
        "red",
        [
            ("blue", {"x": (-inf, 1), "z": (-inf, 1)}),
            ("blue", {"x": (-inf, 1.5625), "z": (3.125, inf)}),
            (middle, {"x": (1, 2), "z": (-inf, 2)}),
            (corner, {"x": (2, inf), "z": (2, inf)}),
        ],
    )


modes = {"red": wind(RED, 2, 0.1), "green": wind(RED, -2, 0.075), "blue": wind(BLUE, 2, 0.125)}
before = ModePlant(problem, modes, zones(middle="green", corner="blue"))
after = ModePlant(problem, modes, zones(middle="blue", corner="green"))

hover = Route({"x": [2, 2], "z": [2, 2]}, duration=6)
survey = Route({"t": [0, 1.1, 2, 3.3, 5], "x": [0, 1.5, 3.25, 0.75, 0.3], "z": [0, 2.5, 3.7, 3, 0.3]})
figure8 = Route({"t": [0, 2, 3.8, 5.9, 8], "x": [0, 3.5, 3.5, 0.5, 0.1], "z": [0, 3.5, 0.5, 3.5, 0.1]})

scenario = Scenario(
    training=[
        Run(hover, ModePlant(problem, modes, mode), name=mode, dither={"t1": 0.022, "t2": 0.022})
        for mode in modes
    ],
    runs=[
        Run(survey, before, name="survey", survey=True),
        *[Run(figure8, before, name="figure 8")] * 2,
        *[Run(figure8, after, name="figure 8, zones changed")] * 3,
    ],
)
