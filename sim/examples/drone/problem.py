"""A quadrotor with a quaternion learns its drag in the body frame, and dodges a moving ball.

The plant is RotorPy's Hummingbird (Folk, Paulos and Kumar, MIT licence), with a quicker rate loop and slower
motors than RotorPy gives it, in gusty air. The frame is east-north-up, with a forward-left-up body.
Flying it needs hgpmpc's extra `rotorpy`.
"""

import casadi as ca
import numpy as np

from hgpmpc.codegen import Problem
from hgpmpc.sim import Route, Run, Scenario

MASS = 0.5  # kg
GRAVITY = 9.81  # m/s²
MOTOR_LAG = 0.01  # s
RATE_LAG = 0.05  # s, of the body rates behind their commands
NOISE = {"x": 0.001, "y": 0.001, "z": 0.001, "vx": 0.01, "vy": 0.01, "vz": 0.01}  # of the estimate


def rotate(q, vector):
    twice = 2 * ca.cross(q[1:], vector)
    return vector + q[0] * twice + ca.cross(q[1:], twice)


def dynamics(x, u, *, learnt):
    q, rates = x[6:], u[1:]
    force = ca.vertcat(learnt["drag_x"], learnt["drag_y"], learnt["drag_z"] + u[0] / MASS)
    turn = ca.vertcat(-ca.dot(q[1:], rates), q[0] * rates + ca.cross(q[1:], rates)) / 2
    return ca.vertcat(x[3:6], rotate(q, force) - ca.vertcat(0, 0, GRAVITY), turn)


def outputs(x, u, p):
    body = rotate(ca.vertcat(x[6], -x[7:]), x[3:6])
    return {"forward": body[0], "left": body[1], "up": body[2], "clearance": ca.norm_2(x[:3] - p)}


problem = Problem(
    name="drone",
    states=["x", "y", "z", "vx", "vy", "vz", "qw", "qx", "qy", "qz"],
    inputs=["thrust", "roll_rate", "pitch_rate", "yaw_rate"],
    dynamics=dynamics,
    outputs=outputs,
    quaternions=[["qw", "qx", "qy", "qz"]],
    parameters={"ball_x": 9, "ball_y": 9, "ball_z": 9},  # far away, until they are set
    varying=["ball_x", "ball_y", "ball_z"],
    dt=0.05,
    horizon=20,
    lag={"thrust": MOTOR_LAG, **dict.fromkeys(["roll_rate", "pitch_rate", "yaw_rate"], RATE_LAG)},
    state_noise=NOISE,
    weights={
        **{"x": 100, "y": 100, "z": 100, "vx": 4, "vy": 4, "vz": 4, "qx": 1, "qy": 1, "qz": 40},
        **{"thrust": 0.05, "roll_rate": 0.2, "pitch_rate": 0.2, "yaw_rate": 1},
    },
    change_weights={"thrust": 1},
    bounds={
        **{"clearance": (0.6, None), "z": (0.3, 4)},
        **{"thrust": (1, 10), "roll_rate": (-4, 4), "pitch_rate": (-4, 4), "yaw_rate": (-2, 2)},
    },
    residuals={"drag_x": ["forward"], "drag_y": ["left"], "drag_z": ["up", "forward"]},
    probability=0.99,
)

# The rest is the simulated world. Only `hgpmpc sim` uses it; the controller never sees it.

SUBSTEPS = 4  # of the vehicle's own controller of body rates, in a step
RATE_GAIN = 16.0  # 1/s
GUST, GUST_TIME = 0.4, 0.5  # standard deviation in m/s, and correlation time in s


class Hummingbird:
    """RotorPy's vehicle as a plant. RotorPy puts a quaternion's scalar last."""

    mode = "air"

    def reset(self, x0, seed):
        from rotorpy.vehicles.hummingbird_params import quad_params
        from rotorpy.vehicles.multirotor import Multirotor

        self.vehicle = Multirotor(
            quad_params | {"k_w": RATE_GAIN, "tau_m": MOTOR_LAG},
            control_abstraction="cmd_ctbr",
            integrator_kwargs={
                "method": "RK23",
                "first_step": problem.dt / SUBSTEPS,
                "rtol": 0.01,
                "atol": 0.01,
            },
        )
        self.random = np.random.default_rng(seed)
        hover = np.full(4, np.sqrt(MASS * GRAVITY / 4 / quad_params["k_eta"]))
        self.state = {
            "x": x0[:3],
            "v": x0[3:6],
            "q": np.roll(x0[6:], -1),
            "w": np.zeros(3),
            "rotor_speeds": hover,
        }
        self.gust = np.zeros(3)
        return self.measure()

    def step(self, u):
        kept = np.exp(-problem.dt / GUST_TIME)
        self.gust = kept * self.gust + GUST * np.sqrt(1 - kept**2) * self.random.standard_normal(3)
        for _ in range(SUBSTEPS):
            command = {"cmd_thrust": u[0], "cmd_w": u[1:]}
            self.state = self.vehicle.step(self.state | {"wind": self.gust}, command, problem.dt / SUBSTEPS)
        return self.measure()

    def measure(self):
        self.true_state = np.r_[self.state["x"], self.state["v"], np.roll(self.state["q"], 1)]
        return self.true_state + np.r_[self.random.normal(0, list(NOISE.values())), np.zeros(4)]


def figure8(share, laps=1, width=1.5, height=0.0):
    """The position after a share of the time: from rest to rest, 2 m above the ground."""
    phase = laps * (2 * np.pi * share - np.sin(2 * np.pi * share) * np.cos(np.pi * share) ** 4)
    return {"x": 4 * np.sin(phase), "y": width * np.sin(2 * phase), "z": 2 + height * np.sin(3 * phase)}


share = np.linspace(0, 1, 241)  # a row for each step of a lap
lap = Route({"t": 12 * share, **figure8(share), "qz": 0 * share}, follow=True)
practice = Route({"t": 18 * share, **figure8(share, 2, 1.7, 0.4), "qz": 0 * share}, follow=True)

# One ball swings through the lap's crossing. Another closes in, and then keeps 0.35 m from the reference.
crossing = {"ball_x": lambda t: 2.5 * np.cos(np.pi * t / 4), "ball_y": 0.2, "ball_z": 2.15}
beside = {"x": 0.25, "y": 0.2, "z": 0.15 + np.exp(-12 * share)}
escort = {f"ball_{axis}": path + beside[axis] for axis, path in figure8(share).items()}

scenario = Scenario(
    training=[Run(practice, Hummingbird(), name="air")],
    runs=[
        Run(lap, Hummingbird(), name="a ball crosses", parameters=crossing),
        Run(lap, Hummingbird(), name="a ball keeps too near", parameters=escort),
    ],
)
