"""A skid-steered Husky on ice and snow, from an IMU file and a wheel file for each run.

The columns are those of BorealTC (LaRocque et al., IROS 2024). A "+" joins the files of one run:

    hgpmpc fit problem.py ice=ice/imu_08.csv+ice/pro_08.csv snow=snow/imu_06.csv+snow/pro_06.csv -o model
"""

import casadi as ca

from hgpmpc.codegen import LogFormat, Problem

DT = 0.2
TRACK = 1.1  # m: the track width at which wheels that do not slip would turn the robot as fast


def next_state(x, u):
    speed, turn = (u[0] + u[1]) / 2, (u[1] - u[0]) / TRACK
    moved = ca.vertcat(speed * ca.cos(x[2]), speed * ca.sin(x[2]), (x[3] + turn) / 2)
    return ca.vertcat(x[:3] + DT * moved, turn)


problem = Problem(
    name="husky",
    states=["x", "y", "heading", "yaw_rate"],
    inputs=["left", "right"],  # wheel speeds, m/s
    dynamics=next_state,
    integrator="discrete",
    dt=DT,
    horizon=20,
    weights={"x": 10, "y": 10, "heading": 2, "yaw_rate": 0.1, "left": 1, "right": 1},
    bounds={"left": (-1, 1), "right": (-1, 1)},
    angles=["heading"],
    residuals={"yaw_rate": ["yaw_rate", "left", "right"]},
    map_over=["x", "y"],
    log=LogFormat(
        columns={
            # No positions were logged. These are dead-reckoned, so each run starts at the origin and drifts.
            "x": "integral((velL + velR) / 2 * cos(integral(wz)))",
            "y": "integral((velL + velR) / 2 * sin(integral(wz)))",
            "heading": "integral(wz)",
            "yaw_rate": "wz",
            "left": "velL",
            "right": "velR",
        }
    ),
)
