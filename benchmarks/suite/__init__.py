"""Control problems from other projects, flown by the generated controller and by IPOPT."""

from . import pendulums, processes, vehicles
from .case import Case

CASES = {
    make.__name__: make
    for make in (
        pendulums.cartpole,
        pendulums.pendulum,
        pendulums.double_pendulum,
        pendulums.double_pendulum_swing,
        vehicles.unicycle,
        vehicles.planar_quadrotor,
        vehicles.rocket,
        vehicles.crazyflie,
        vehicles.crazyflie_jump,
        vehicles.spacecraft,
        vehicles.racecar,
        vehicles.racecar_grip,
        processes.chain,
        processes.reactor,
    )
}
QUICK = ("cartpole", "pendulum", "unicycle", "planar_quadrotor")

__all__ = ["CASES", "QUICK", "Case"]
