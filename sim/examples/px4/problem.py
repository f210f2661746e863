"""A PX4 multicopter commanded by tilt, yaw rate and thrust, learnt from its ULog.

Written for a PX4 1.12 flight from Aerialist (Khatiri, Panichella and Tonella, ICSE 2024):

    hgpmpc fit problem.py flight=mission1.ulg -o model
"""

import casadi as ca

from hgpmpc.codegen import LogFormat, Problem

GRAVITY, HOVER = 9.81, 0.425  # HOVER: the mean motor command that carries this vehicle
LOCAL = "vehicle_local_position"
QUATERNION = ", ".join(f"vehicle_attitude.q[{i}]" for i in range(4))
MOTORS = " + ".join(f"actuator_outputs[1].output[{i}]" for i in range(4))  # pulses of 1000 to 2000 µs


def dynamics(x, u):
    yaw, roll, pitch, lift = x[6], u[0], u[1], GRAVITY * u[3] / HOVER
    ahead, left = lift * ca.cos(roll) * ca.sin(pitch), -lift * ca.sin(roll)
    east, north = ca.cos(yaw) * ahead - ca.sin(yaw) * left, ca.sin(yaw) * ahead + ca.cos(yaw) * left
    return ca.vertcat(x[3:6], east, north, lift * ca.cos(roll) * ca.cos(pitch) - GRAVITY, u[2])


# PX4's frames are north-east-down and forward-right-down; these are east-north-up and forward-left-up.
columns = {"x": f"{LOCAL}.y", "y": f"{LOCAL}.x", "z": f"-{LOCAL}.z"}
columns |= {"vx": f"{LOCAL}.vy", "vy": f"{LOCAL}.vx", "vz": f"-{LOCAL}.vz"}
columns |= {
    "roll": f"roll({QUATERNION})",
    "pitch": f"-pitch({QUATERNION})",
    "yaw": f"pi/2 - yaw({QUATERNION})",
}
columns |= {"yaw_rate": "-vehicle_angular_velocity.xyz[2]", "thrust": f"({MOTORS}) / 4000 - 1"}

problem = Problem(
    name="px4",
    states=["x", "y", "z", "vx", "vy", "vz", "yaw"],
    inputs=["roll", "pitch", "yaw_rate", "thrust"],
    dynamics=dynamics,
    dt=0.1,
    horizon=20,
    weights=dict.fromkeys(columns, 1) | {"x": 10, "y": 10, "z": 10, "roll": 20, "pitch": 20, "thrust": 50},
    bounds={"roll": (-0.5, 0.5), "pitch": (-0.5, 0.5), "yaw_rate": (-2, 2), "thrust": (0.12, 1)},
    angles=["yaw"],
    residuals={"vx": ["vx", "vy"], "vy": ["vx", "vy"], "vz": ["vz", "thrust"]},
    map_over=["x", "y"],
    log=LogFormat(columns, keep=f"{LOCAL}.xy_valid and {LOCAL}.z_valid and not vehicle_land_detected.landed"),
)
