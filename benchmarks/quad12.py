"""A quadrotor with 12 states, 4 rotors and 3 learnt rates flies a figure 8 through three kinds of air.

The nominal model is a rigid body. The true one has drag along each axis, against the wind of its zone.
"""

from math import inf

import casadi as ca
import numpy as np

from hgpmpc.codegen import Problem
from hgpmpc.sim import Mode, ModePlant, Regions, Route, Run, Scenario

MASS = 0.75  # kg
ARM = 0.12  # m, from each body axis to a rotor
INERTIA = np.array([2.5e-3, 2.5e-3, 4.3e-3])  # kg m²
TWIST = 0.016  # m, a rotor's torque per unit of thrust
ROTORS = ["f1", "f2", "f3", "f4"]  # N


def dynamics(x, u):
    roll, pitch, yaw = ca.vertsplit(x[6:9])
    spin = x[9:12]
    up = ca.vertcat(
        ca.cos(yaw) * ca.sin(pitch) * ca.cos(roll) + ca.sin(yaw) * ca.sin(roll),
        ca.sin(yaw) * ca.sin(pitch) * ca.cos(roll) - ca.cos(yaw) * ca.sin(roll),
        ca.cos(pitch) * ca.cos(roll),
    )
    turn = spin[1] * ca.sin(roll) + spin[2] * ca.cos(roll)
    torque = ca.vertcat(
        ARM * (u[0] + u[1] - u[2] - u[3]),
        ARM * (u[1] + u[2] - u[0] - u[3]),
        TWIST * (u[0] + u[2] - u[1] - u[3]),
    )
    return ca.vertcat(
        x[3:6],
        up * ca.sum1(u) / MASS - ca.vertcat(0, 0, 9.81),
        spin[0] + turn * ca.tan(pitch),
        spin[1] * ca.cos(roll) - spin[2] * ca.sin(roll),
        turn / ca.cos(pitch),
        (torque - ca.cross(spin, INERTIA * spin)) / INERTIA,
    )


problem = Problem(
    name="quad12",
    states=["x", "y", "z", "vx", "vy", "vz", "roll", "pitch", "yaw", "p", "q", "r"],
    inputs=ROTORS,
    dynamics=dynamics,
    dt=0.05,
    horizon=30,
    weights={
        **dict.fromkeys(["x", "y", "z"], 20),
        **dict.fromkeys(["vx", "vy", "vz", "roll", "pitch", "yaw"], 1),
        **dict.fromkeys(["p", "q", "r", *ROTORS], 0.1),
    },
    bounds={
        **{"x": (-2.2, 2.2), "y": (-1.2, 1.2), "z": (0.3, 2.5), "roll": (-0.7, 0.7), "pitch": (-0.7, 0.7)},
        **dict.fromkeys(ROTORS, (0.2, 3.5)),
    },
    residuals={"vx": ["vx", "pitch"], "vy": ["vy", "roll"], "vz": ["vz"]},
    map_over=["x", "y"],
    probability=0.99,
)


def air(wind):
    def drag(velocity, speed, tilt):
        def rate(z):
            flow = z[velocity] - speed
            return -(0.25 + 0.1 * abs(flow)) * flow * (1 + abs(np.sin(z[tilt])) if tilt else 1)

        return rate

    axes = zip(("vx", "vy", "vz"), wind, ("pitch", "roll", None), strict=True)
    return Mode(residual={axis[0]: drag(*axis) for axis in axes}, noise={"vx": 0.15, "vy": 0.15, "vz": 0.15})


modes = {"calm": air((0, 0, 0)), "crosswind": air((0.5, 3, 0)), "downdraught": air((-1.5, 0, -2))}
zones = Regions(
    "calm", [("crosswind", {"x": (0.7, inf)}), ("downdraught", {"x": (-inf, -0.7), "y": (0, inf)})]
)
plant = ModePlant(problem, modes, zones)

t = np.arange(161) * problem.dt
phase = 2 * np.pi * t / 6
figure8 = Route(
    {"t": t, "x": 2 * np.sin(phase), "y": np.sin(2 * phase), "z": 1.4 + 0.5 * np.cos(phase)}, follow=True
)

scenario = Scenario(
    training=[
        Run(figure8, ModePlant(problem, modes, m), name=m, dither=dict.fromkeys(ROTORS, 0.15)) for m in modes
    ],
    runs=[Run(figure8, plant, name="survey", survey=True), Run(figure8, plant, name="figure 8")],
)
