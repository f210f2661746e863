"""A race car laps an oval as fast as its grip limit allows, and learns where a slippery stretch lies.

The states are taken along the track's centre line. The model is a bicycle with linear tyres, to which each
axle adds a learnt force. The true tyres follow Pacejka's magic formula, and saturate early on the wet.
"""

import casadi as ca
import numpy as np

from hgpmpc.codegen import Problem
from hgpmpc.sim import Mode, ModePlant, Regions, Route, Run, Scenario

LAP = 300.0  # m
HALF_WIDTH = 1.0  # m, that the car's centre may be from the centre line
FRONT, REAR = 1.2, 1.4  # m, from the centre of mass to each axle
GYRATION = 1.3  # m
STIFFNESS = (9.0, 12.0)  # each axle's side force, per unit of its load and radian of slip
GRAVITY = 9.81  # m/s²
GRIP = 0.75  # the most acceleration that the car may ask for, in g


def curvature(distance):
    """Two bends, each of 24 m radius at its apex."""
    return 2 * np.pi / LAP * (1 - ca.cos(4 * np.pi * distance / LAP))


def slips(x, u):
    _, _, _, speed, slide, yaw_rate = ca.vertsplit(x)
    return u[1] - (slide + FRONT * yaw_rate) / speed, (REAR * yaw_rate - slide) / speed


def bicycle(x, u, front, rear):
    """The rates for these side forces, each per unit of its axle's load."""
    distance, offset, heading, speed, slide, yaw_rate = ca.vertsplit(x)
    along = (speed * ca.cos(heading) - slide * ca.sin(heading)) / (1 - curvature(distance) * offset)
    load = GRAVITY / (FRONT + REAR)
    return ca.vertcat(
        along,
        speed * ca.sin(heading) + slide * ca.cos(heading),
        yaw_rate - curvature(distance) * along,
        u[0] + slide * yaw_rate,
        load * (REAR * front + FRONT * rear) - speed * yaw_rate,
        load * FRONT * REAR * (front - rear) / GYRATION**2,
    )


def dynamics(x, u, *, learnt):
    front, rear = slips(x, u)
    return bicycle(x, u, STIFFNESS[0] * front + learnt["front"], STIFFNESS[1] * rear + learnt["rear"])


def outputs(x, u):
    front, rear = slips(x, u)
    grip = (u[0] ** 2 + (x[3] * x[5]) ** 2) / (GRIP * GRAVITY) ** 2  # 1 on the friction circle
    return {"front_slip": front, "rear_slip": rear, "grip": grip}


problem = Problem(
    name="racecar",
    states=["distance", "offset", "heading", "speed", "slide", "yaw_rate"],
    inputs=["drive", "steer"],
    dynamics=dynamics,
    outputs=outputs,
    dt=0.08,
    horizon=30,
    trim={"speed": 15, "drive": 0, "steer": 0},
    weights={"offset": 10, "heading": 10, "speed": 0.3, "slide": 1, "drive": 0.05, "steer": 1},
    change_weights={"steer": 300},
    bounds={
        "offset": (-HALF_WIDTH, HALF_WIDTH),
        "grip": (None, 1),
        "drive": (-6, 3),
        "steer": (-0.35, 0.35),
    },
    residuals={"front": ["front_slip"], "rear": ["rear_slip"]},
    map_over=["distance"],
    probability=0.99,
)

# The rest is the simulated world. Only `hgpmpc sim` uses it; the controller never sees it.


def surface(friction, softness):
    def tyre(slip, stiffness):
        shape = 1.3
        return friction * ca.sin(shape * ca.atan(softness * stiffness / (shape * friction) * slip))

    def true_dynamics(x, u):
        return bicycle(x, u, *map(tyre, slips(x, u), STIFFNESS))

    return Mode(dynamics=true_dynamics, noise={"slide": 0.15, "yaw_rate": 0.1})


modes = {"dry": surface(1.2, 1.0), "wet": surface(0.6, 0.6)}
track = ModePlant(problem, modes, Regions("dry", [("wet", {"distance": (180, 270)})]))


def lap(speed, weave=0.0):
    """The centre line at a steady speed, or as near to that as the limits allow."""
    t = np.arange(0, LAP / speed, problem.dt)
    points = {"t": t, "offset": weave * np.sin(2.2 * t), "speed": np.full(len(t), speed)}
    return Route(points, start={"distance": 0, "heading": 0, "slide": 0, "yaw_rate": 0}, follow=True)


def practice(mode, speed):
    return Run(lap(speed, 0.6), ModePlant(problem, modes, mode), name=mode, dither={"steer": 0.02})


scenario = Scenario(
    training=[practice("dry", 13), practice("wet", 10)],
    runs=[
        Run(lap(10), track, name="survey", survey=True),
        *[Run(lap(16), track, steps=270, name="race")] * 2,
    ],
)
