"""A Crazyflie 2.1 in vertical flight, learnt from its uSD deck's logs, with and without a payload.

The columns are those of CrazyPAD (Masalimov et al., Data 2024, 9, 79). Its binary logs and their CSV
form read alike:

    hgpmpc fit problem.py normal=normal/E9_log00 payload=payload/E9_log00 -o model
    hgpmpc label model payload/E9_log02 -o labels.csv
"""

import casadi as ca

from hgpmpc.codegen import LogFormat, Problem

GRAVITY = 9.81
FULL_THRUST = 15.56  # m/s² with all four motors at their top command


def dynamics(x, u):
    return ca.vertcat(x[1], FULL_THRUST * u[0] - GRAVITY)


problem = Problem(
    name="crazyflie",
    states=["z", "vz"],
    inputs=["thrust"],  # the mean motor command, from 0 to 1
    dynamics=dynamics,
    dt=0.1,
    horizon=20,
    delay=0.08,  # the motors' lag: the shift of the commands that best explains these flights
    weights={"z": 20, "vz": 2, "thrust": 5},
    bounds={"z": (0, 2), "vz": (-1.5, 1.5), "thrust": (0, 1)},
    residuals={"vz": ["vz", "thrust"]},
    map_over=["z"],
    log=LogFormat(
        columns={
            "z": "stateEstimate.z",
            "vz": "stateEstimate.vz",
            "thrust": "(motor.m1 + motor.m2 + motor.m3 + motor.m4) / (4 * 65535)",
        },
        keep="stateEstimate.z > 0.35",  # airborne, and clear of the ground's effect
        commands=True,
    ),
)
