"""A stand-in multicopter on loopback, in real time: the quad3d example's Crazyflie, behind MAVLink.

It prints the address to give to `hgpmpc run`, and hovers at the lap's start. Once setpoints have streamed for
a second, its pilot hands over. It ends when they stop, and prints what it received as JSON.
"""

import argparse
import contextlib
import json

import numpy as np

from ..examples.quad3d import problem as example
from .ardupilot import ArduCopter
from .px4 import Px4
from .server import Vehicle


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--autopilot", choices=["px4", "ardupilot"], default="px4")
    kind = {"px4": Px4, "ardupilot": ArduCopter}[parser.parse_args().autopilot]
    dt = 1 / example.RATE_LOOP
    start = np.r_[[example.lap.points[name][0] for name in "xyz"], np.zeros(6)]
    vehicle = Vehicle(example.Crazyflie(dt=dt), start, dt, example.FULL_THRUST, kind)
    print(vehicle.address, flush=True)
    with contextlib.closing(vehicle), contextlib.suppress(KeyboardInterrupt):
        behind = vehicle.serve()
        print(json.dumps({"received": vehicle.received, "fell_behind": behind}))


if __name__ == "__main__":
    main()
