"""A car makes a double lane change at 54 km/h over asphalt, a wet road and snow.

The nominal model is a bicycle with linear tyres, tuned for asphalt. The true tyres follow Pacejka's magic
formula: they saturate, and their grip and stiffness depend on the surface.
"""

from math import inf

import casadi as ca
import numpy as np

from hgpmpc.codegen import Problem
from hgpmpc.sim import Mode, ModePlant, Regions, Route, Run, Scenario

SPEED = 15.0  # m/s, held by a separate cruise control
MASS = 1500.0  # kg
INERTIA = 2500.0  # kg m²
FRONT, REAR = 1.2, 1.5  # m, from the centre of mass to each axle
STIFFNESS = 10.0  # side force per unit of load and radian of slip, on asphalt
LANE = 3.5  # m


def bicycle(grip):
    """The dynamics for tyres whose side force per unit of load is grip(slip angle)."""

    def dynamics(x, u):
        _, _, yaw, slide, yaw_rate = ca.vertsplit(x)
        load = MASS * 9.81 / (FRONT + REAR)
        front = load * REAR * grip(u[0] - (slide + FRONT * yaw_rate) / SPEED)
        rear = 1.2 * load * FRONT * grip((REAR * yaw_rate - slide) / SPEED)  # wider tyres: it understeers
        return ca.vertcat(
            SPEED * ca.cos(yaw) - slide * ca.sin(yaw),
            SPEED * ca.sin(yaw) + slide * ca.cos(yaw),
            yaw_rate,
            (front + rear) / MASS - SPEED * yaw_rate,
            (FRONT * front - REAR * rear) / INERTIA,
        )

    return dynamics


problem = Problem(
    name="rover",
    states=["x", "y", "yaw", "slide", "yaw_rate"],
    inputs=["steer"],
    dynamics=bicycle(lambda slip: STIFFNESS * slip),
    dt=0.05,
    horizon=30,
    weights={"y": 50, "yaw": 10, "slide": 0.1, "yaw_rate": 1, "steer": 10},
    # The car is 1.8 m wide and must stay on its two lanes, whose middles are at y = 0 and y = LANE.
    bounds={"y": (-0.85, LANE + 0.85), "steer": (-0.3, 0.3)},
    rate_limits={"steer": 0.8},
    residuals={"slide": ["slide", "yaw_rate", "steer"], "yaw_rate": ["slide", "yaw_rate", "steer"]},
    map_over=["x"],
    probability=0.99,
)

# The rest is the simulated world. Only `hgpmpc sim` uses it; the controller never sees it.


def surface(friction, stiffness):
    shape = 1.4

    def grip(slip):
        return friction * ca.sin(shape * ca.atan(stiffness / (shape * friction) * slip))

    return Mode(dynamics=bicycle(grip), noise={"slide": 0.1, "yaw_rate": 0.05})


modes = {"asphalt": surface(1.0, STIFFNESS), "wet": surface(0.6, 7.0), "snow": surface(0.35, 4.0)}
road = ModePlant(problem, modes, Regions("asphalt", [("wet", {"x": (30, 65)}), ("snow", {"x": (65, inf)})]))


def change(time, start, duration):
    """A smooth step from 0 to 1."""
    return (1 - np.cos(np.pi * np.clip((time - start) / duration, 0, 1))) / 2


t = np.arange(201) * problem.dt
lane_change = Route(
    {"t": t, "y": LANE * (change(t, 0.8, 2.4) - change(t, 4.2, 2.4))}, start={"x": 0}, follow=True
)


def slalom(mode, width):
    route = Route({"t": t, "y": LANE / 2 + width * np.sin(1.5 * t)}, start={"x": 0}, follow=True)
    return Run(route, ModePlant(problem, modes, mode), name=mode, dither={"steer": 0.08})


scenario = Scenario(
    training=[slalom("asphalt", 1.7), slalom("wet", 1.6), slalom("snow", 0.95)],
    runs=[
        Run(lane_change, road, steps=170, name="survey", survey=True),
        *[Run(lane_change, road, steps=170, name="double lane change")] * 3,
    ],
)
