"""A Tello sweeps a room with a fan in it. Its logs have no labels, and `fit` finds the fan's jet.

The columns are those of Aidan Scannell's flights (github.com/aidanscannell/mogpe), tracked by Vicon. They
hold no commands, so the measured lean of the thrust stands for the input. The jet shows in model/modes.png:

    hgpmpc fit problem.py flight-103539.csv flight-104652.csv flight-110707.csv --modes auto -o model
    hgpmpc map model flight-121618.csv
"""

import casadi as ca

from hgpmpc.codegen import LogFormat, Problem

GRAVITY = 9.81


def dynamics(x, u):
    return ca.vertcat(x[2:4], GRAVITY * u)


problem = Problem(
    name="tello",
    states=["x", "y", "vx", "vy"],
    inputs=["lean_x", "lean_y"],  # the horizontal parts of the body's upward unit vector
    dynamics=dynamics,
    dt=0.25,
    horizon=12,
    weights={"x": 10, "y": 10, "vx": 1, "vy": 1, "lean_x": 20, "lean_y": 20},
    bounds={"x": (-3, 3.5), "y": (-3.2, 3.2), "lean_x": (-0.3, 0.3), "lean_y": (-0.3, 0.3)},
    residuals={"vx": ["vx"], "vy": ["vy"]},
    map_over=["x", "y"],
    log=LogFormat(
        time_unit="ns",
        columns={
            "x": "vicon_x",
            "y": "vicon_y",
            "vx": "derivative(vicon_x)",
            "vy": "derivative(vicon_y)",
            "lean_x": "2 * (vicon_rx * vicon_rz + vicon_rw * vicon_ry)",
            "lean_y": "2 * (vicon_ry * vicon_rz - vicon_rw * vicon_rx)",
        },
        keep="vicon_z > 0.7",  # airborne
    ),
)
