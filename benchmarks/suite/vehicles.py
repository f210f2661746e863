"""Vehicles. Each case names the project that its numbers come from."""

from dataclasses import replace

import casadi as ca
import numpy as np

from hgpmpc.codegen import Problem

from .case import Case

RIGID_BODY = ["x", "y", "z", "qw", "qx", "qy", "qz", "vx", "vy", "vz", "wx", "wy", "wz"]


def _rotation(q):
    cross = ca.skew(q[1:])
    return ca.SX.eye(3) + 2 * q[0] * cross + 2 * cross @ cross


def _turning(q, w):
    return ca.blockcat([[0, -w.T], [w, -ca.skew(w)]]) @ q / 2


def at_rest(position, yaw=0.0):
    """A rigid body's state."""
    return np.r_[position, np.cos(yaw / 2), 0, 0, np.sin(yaw / 2), np.zeros(6)]


def unicycle() -> Case:
    """acados/acados, unicycle: parking. RK4 stands for their implicit integrator."""
    dt, weights = 0.04, np.diag([1e3, 1e3, 1e-4, 1e-3, 1e-3])

    def dynamics(x, u):
        _, _, speed, heading, turn = ca.vertsplit(x)
        return ca.vertcat(speed * ca.cos(heading), speed * ca.sin(heading), u[0], turn, u[1])

    problem = Problem(
        name="unicycle",
        states=["x", "y", "speed", "heading", "turn"],
        inputs=["force", "torque"],
        dynamics=dynamics,
        dt=dt,
        horizon=50,
        Q=dt * weights,
        R=dt * np.diag([0.5, 0.05]),
        P=weights,
        bounds={"force": (-10, 10)},
    )
    return Case(problem, np.zeros(5), 100, lambda k, x: ([1, 1, 0, 0, 0], [0, 0]))


def planar_quadrotor() -> Case:
    """utiasDSL/safe-control-gym, quadrotor_2D_track: a figure 8, from a corner of their box of starts."""
    mass, dt, horizon, pace = 0.027, 0.02, 20, np.pi / 3
    thrust = tuple(6.32e-10 * (4070.3 + 0.2685 * np.array([20000, 65535])) ** 2)

    def dynamics(x, u):
        _, vx, _, vz, pitch, spin = ca.vertsplit(x)
        lift, torque = ca.sum1(u) / mass, (u[1] - u[0]) * 0.0397 / np.sqrt(2)
        return ca.vertcat(vx, lift * ca.sin(pitch), vz, lift * ca.cos(pitch) - 9.8, spin, torque / 1.4e-5)

    def reference(k, x):
        phase, rows = pace * dt * np.arange(k, k + horizon + 1), np.zeros((horizon + 1, 6))
        rows[:, 0], rows[:, 2] = 0.75 * np.sin(phase), 1 + 0.375 * np.sin(2 * phase)
        rows[:, 1], rows[:, 3] = 0.75 * pace * np.cos(phase), 0.75 * pace * np.cos(2 * phase)
        return rows, np.full(2, mass * 9.8 / 2)

    weights = np.diag([5, 0.1, 5, 0.1, 0.1, 0.1])
    sizes = {"x": 2, "vx": 30, "vz": 30, "pitch": np.radians(85), "spin": np.radians(500)}
    problem = Problem(
        name="planar_quadrotor",
        states=["x", "vx", "z", "vz", "pitch", "spin"],
        inputs=["left", "right"],
        dynamics=dynamics,
        dt=dt,
        horizon=horizon,
        Q=weights,
        R=0.1 * np.eye(2),
        P=weights,
        bounds={name: (-size, size) for name, size in sizes.items()}
        | {"z": (-0.05, 2), "left": thrust, "right": thrust},
    )
    return Case(problem, [-1, -0.1, 0.5, -0.1, -0.2, 0.1], 300, reference)


def rocket() -> Case:
    """TinyMPC/TinyMPC, rocket_landing_mpc, with its two cones. Their tips are rounded, for IPOPT's sake."""
    top, horizon = np.array([4, 2, 20, -3, 2, -4.5]), 9

    def outside(vector, slope):
        return ca.sqrt(ca.sumsqr(vector[:2]) + 0.05**2) - slope * vector[2]

    problem = Problem(
        name="rocket",
        states=["x", "y", "z", "vx", "vy", "vz"],
        inputs=["fx", "fy", "fz"],
        dynamics=lambda x, u: ca.vertcat(x[3:], u[:2] / 10, u[2] / 10 - 9.81),
        outputs=lambda x, u: {"glide": outside(x, 0.5), "gimbal": outside(u, 0.25)},
        dt=0.05,
        horizon=horizon,
        Q=101 * np.eye(6),
        R=2 * np.eye(3),
        bounds=dict.fromkeys(["x", "y"], (-5, 5))
        | dict.fromkeys(["vx", "vy"], (-10, 10))
        | dict.fromkeys(["fx", "fy", "fz"], (-10, 105))
        | {"z": (-0.5, 100), "vz": (-20, 20), "glide": (None, 0), "gimbal": (None, 0)},
    )
    share = 1 - np.arange(horizon + 1)[:, None] / 99
    return Case(problem, 1.1 * top, 90, lambda k, x: ((share - k / 99) * top, [0, 0, 10]), penalty=1e7)


def crazyflie() -> Case:
    """bcbarbara/crazyflie_nmpc, with rotor speeds as inputs. It climbs, and then moves sideways too."""
    dt, mass, gravity, lift = 0.015, 0.033, 9.8066, 3.25e-4
    inertia = ca.DM([1.395e-5, 1.395e-5, 2.173e-5])
    levers = np.array([[-1, -1, 1, 1], [-1, 1, 1, -1], [-1, 1, -1, 1]])
    levers = levers * np.array([[0.0325 * lift], [0.0325 * lift], [7.9379e-6]])

    def dynamics(x, u):
        _, q, v, w = ca.vertsplit(x, [0, 3, 7, 10, 13])  # v is in the body's frame
        rotation, thrust = _rotation(q), ca.vertcat(0, 0, lift * ca.sumsqr(u))
        acceleration = thrust / mass - rotation.T @ ca.DM([0, 0, gravity]) - ca.cross(w, v)
        torque = ca.DM(levers) @ u**2 - ca.cross(w, inertia * w)
        return ca.vertcat(rotation @ v, _turning(q, w), acceleration, torque / inertia)

    rotors = [f"rotor{i}" for i in range(4)]
    weights = np.diag([120, 100, 100, *[1e-3] * 4, 0.7, 1, 4, 1e-5, 1e-5, 10])
    problem = Problem(
        name="crazyflie",
        states=RIGID_BODY,
        inputs=rotors,
        dynamics=dynamics,
        quaternions=[RIGID_BODY[3:7]],
        dt=dt,
        horizon=50,
        Q=dt * weights,
        R=dt * 0.06 * np.eye(4),
        P=50 * weights,
        bounds=dict.fromkeys(rotors, (0, 22)),
    )
    hover, goals = np.full(4, np.sqrt(mass * gravity / lift) / 2), at_rest([0, 0, 0.5])
    return Case(
        problem, at_rest([0, 0, 0]), 200, lambda k, x: (goals if k < 70 else at_rest([1, -1, 0.5]), hover)
    )


def crazyflie_jump() -> Case:
    """The same, with its set point 3 m to the side."""
    case = crazyflie()
    hover = case.reference(0, np.zeros(13))[1]
    return replace(case, steps=150, reference=lambda k, x: (at_rest([3, 0, 0]), hover))


def spacecraft() -> Case:
    """DISCOWER/px4-mpc, direct allocation. The quaternions' difference stands for their product."""
    dt, thrusters = 5 / 49, [f"thruster{i}" for i in range(4)]

    def dynamics(x, u):
        _, q, v, w = ca.vertsplit(x, [0, 3, 7, 10, 13])
        force, torque = ca.vertcat(u[0] + u[1], -u[2] - u[3], 0), 0.12 * ca.dot(ca.DM([-1, 1, -1, 1]), u)
        return ca.vertcat(v, _turning(q, w), _rotation(q) @ force / 17.8, 0, 0, torque / 0.315)

    weights = np.diag(np.repeat([50, 2000, 10], [3, 4, 6]))
    problem = Problem(
        name="spacecraft",
        states=RIGID_BODY,
        inputs=thrusters,
        dynamics=dynamics,
        quaternions=[RIGID_BODY[3:7]],
        dt=dt,
        horizon=49,
        Q=dt * weights,
        R=10 * dt * np.eye(4),
        P=20 * weights,
        bounds=dict.fromkeys(RIGID_BODY[:3], (-5, 5))
        | dict.fromkeys(RIGID_BODY[7:], (-1, 1))
        | dict.fromkeys(thrusters, (-1.5, 1.5)),
    )
    return Case(problem, at_rest([0, 0, 0]), 120, lambda k, x: (at_rest([3, 2, 0], 2.8), np.zeros(4)), 1e6)


def _race(grip: bool) -> Case:
    dt, horizon, lap = 0.02, 50, 8.7105
    corners = np.array(
        [1, 1.7851, 2.5702, 3.3552, 3.8552, 4.2478, 4.7478, 5.5329, 6.0329, 6.818, 7.818, 8.2105]
    )
    changes = np.diff([0, -4, 4, -4, 0, -4, 0, 4, 0, -4, 0, -4, 0])
    track = [*zip(corners[-3:] - lap, changes[-3:], strict=True), *zip(corners, changes, strict=True)]

    def outputs(x, u):
        _, _, _, speed, duty, steer = ca.vertsplit(x)
        along = (duty * (0.28 - 0.05 * speed) - 0.006 * speed**2 - 0.011 * ca.tanh(5 * speed)) / 0.043
        return {"along": along, "across": 15.5 * speed**2 * steer + along * ca.sin(steer / 2)}

    def dynamics(x, u):
        distance, offset, heading, speed, _, steer = ca.vertsplit(x)
        curvature = -4 + sum(by * (1 + ca.tanh((distance + 0.02 - at) / 0.03)) / 2 for at, by in track)
        progress = speed * ca.cos(heading + steer / 2) / (1 - curvature * offset)
        drift, turn = speed * ca.sin(heading + steer / 2), 15.5 * speed * steer - curvature * progress
        return ca.vertcat(progress, drift, turn, outputs(x, u)["along"] * ca.cos(steer / 2), u)

    sizes = {"offset": 0.12, "duty": 1, "steer": 0.4, "duty_rate": 10, "steer_rate": 2}
    sizes |= {"along": 4, "across": 4} if grip else {}
    problem = Problem(
        name="racecar",
        states=["distance", "offset", "heading", "speed", "duty", "steer"],
        inputs=["duty_rate", "steer_rate"],
        dynamics=dynamics,
        outputs=outputs,
        dt=dt,
        horizon=horizon,
        substeps=3,
        trim={"speed": 1},
        Q=np.diag([0.1, 1e-8, 1e-8, 1e-8, 1e-3, 5e-3]),
        R=np.diag([1e-3, 5e-3]),
        P=dt * np.diag([5, 10, 1e-8, 1e-8, 5e-3, 2e-3]),
        bounds={name: (-size, size) for name, size in sizes.items()},
    )
    ahead, forward = np.linspace(0, 3, horizon + 1)[:, None], np.eye(6)[0]
    return Case(
        problem, -2 * forward, 110 if grip else 150, lambda k, x: ((x[0] + ahead) * forward, [0, 0]), 100
    )


def racecar() -> Case:
    """acados/acados, race_cars, without its limits on acceleration. Smooth steps stand for their spline."""
    return _race(grip=False)


def racecar_grip() -> Case:
    """The same with those limits."""
    return _race(grip=True)
