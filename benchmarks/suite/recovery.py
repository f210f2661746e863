"""Seeded starts and jumps of the set point, up to 10 m, for two drones."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.spatial.transform import Rotation

from hgpmpc.sim.examples.quad3d import problem as example

from . import vehicles
from .case import Case, Outcome

JUMP_AT = 3
_crazyflie = cache(vehicles.crazyflie)


def _offset(random: np.random.Generator) -> np.ndarray:
    direction = random.normal(size=3)
    return random.uniform(1, 10) * direction / np.linalg.norm(direction)


def crazyflie(seed: int) -> Case:
    """An even seed starts far off, tilted and moving. An odd one hovers until its set point jumps."""
    random, case = np.random.default_rng(seed), _crazyflie()
    home, hover = vehicles.at_rest([0, 0, 0]), case.reference(0, np.zeros(13))[1]
    start, goal = home.copy(), vehicles.at_rest(_offset(random))
    if seed % 2 == 0:
        start[3:7] = np.roll(Rotation.from_rotvec(random.uniform(-1, 1, 3) * [1, 1, 2]).as_quat(), 1)
        start[7:] = random.uniform(-2, 2, 6)
    return replace(
        case,
        start=start,
        steps=300,
        reference=lambda k, x: (home if seed % 2 and k < JUMP_AT else goal, hover),
    )


@cache
def _quad3d():
    return example.problem.replace(lag={}, residuals={}, map_over=[])


def quad3d(seed: int) -> Case:
    """An even seed starts outside the room, tilted and moving. An odd one's set point jumps."""
    random, home = np.random.default_rng(seed), 1.2 * np.eye(9)[2]
    start, goal, hover = home.copy(), home.copy(), [example.MASS * example.GRAVITY, 0, 0, 0]
    if seed % 2:
        goal[:3] += _offset(random)
    else:
        start[:3] += _offset(random)
        start[3:] = random.uniform(-1, 1, 6) * [2, 2, 1, 0.6, 0.6, 3]
    return Case(_quad3d(), start, 160, lambda k, x: (home if seed % 2 and k < JUMP_AT else goal, hover), 1e5)


def recovered(case: Case, outcome: Outcome) -> bool:
    """Whether the drone ends at rest, at its set point or as near as its limits allow."""
    problem, goal = case.problem, np.asarray(case.reference(case.steps, outcome.x[-1])[0])[:3]
    nearest = np.clip(goal, problem.lower[:3], problem.upper[:3])
    allowed = 0.1 + 0.1 * np.linalg.norm(goal - nearest)  # a set point out of reach drags it along the wall
    still = np.ptp(outcome.x[-10:, :3], axis=0).max() < 0.05
    return bool(still and np.linalg.norm(outcome.x[-1, :3] - nearest) < allowed)
