"""Pendulums. Each case names the project that its numbers come from."""

from dataclasses import replace

import casadi as ca
import numpy as np

from hgpmpc.codegen import Problem

from .case import Case


def cartpole() -> Case:
    """acados/acados, getting_started: a swing-up. acados scales a stage's cost by its length."""
    cart, bob, rod, dt = 1.0, 0.1, 0.8, 0.02

    def dynamics(x, u):
        _, angle, speed, spin = ca.vertsplit(x)
        sine, cosine = ca.sin(angle), ca.cos(angle)
        force = u[0] - bob * rod * sine * spin**2 + bob * 9.81 * sine * cosine
        acceleration = force / (cart + bob - bob * cosine**2)
        return ca.vertcat(speed, spin, acceleration, (acceleration * cosine + 9.81 * sine) / rod)

    weights = np.diag([1e3, 1e3, 1e-2, 1e-2])
    problem = Problem(
        name="cartpole",
        states=["position", "angle", "speed", "spin"],
        inputs=["force"],
        dynamics=dynamics,
        dt=dt,
        horizon=40,
        Q=dt * weights,
        R=[[dt * 1e-2]],
        P=weights,
        bounds={"force": (-80, 80)},
    )
    return Case(problem, [0, np.pi, 0, 0], 100, lambda k, x: (np.zeros(4), [0]))


def pendulum() -> Case:
    """IntelligentControlSystems/l4acados, inverted_pendulum: up from hanging, and no further than upright."""
    dt = 1 / 6
    problem = Problem(
        name="pendulum",
        states=["angle", "spin"],
        inputs=["torque"],
        dynamics=lambda x, u: ca.vertcat(x[1], u[0] + ca.sin(x[0])),
        dt=dt,
        horizon=30,
        weights={"angle": 5 * dt, "spin": dt, "torque": dt},
        P=np.diag([20, 4]),
        bounds={"angle": (0, np.radians(200)), "torque": (-2, 2)},
    )
    return Case(problem, [np.pi, 0], 60, lambda k, x: ([0, 0], [0]))


def double_pendulum() -> Case:
    """do-mpc/do-mpc, double_inverted_pendulum: moved upright. A quadratic cost stands for their energies."""
    length, mass = 0.5, 0.2

    def dynamics(x, u):
        """Lagrange's equations for two rods on a cart of 0.6 kg."""
        q, rates = x[:3], x[3:]
        lean = [ca.vertcat(ca.sin(q[i]), ca.cos(q[i])) for i in (1, 2)]
        foot = ca.vertcat(q[0], 0)
        centres = [foot + length / 2 * lean[0], foot + length * lean[0] + length / 2 * lean[1]]
        kinetic = 0.6 * rates[0] ** 2 + mass * length**2 / 12 * ca.sumsqr(rates[1:])
        kinetic += sum(mass * ca.sumsqr(ca.jtimes(centre, q, rates)) for centre in centres)
        lagrangian = kinetic / 2 - mass * 9.80665 * (centres[0][1] + centres[1][1])
        momentum = ca.gradient(lagrangian, rates)
        force = ca.vertcat(u, 0, 0) + ca.gradient(lagrangian, q) - ca.jtimes(momentum, q, rates)
        return ca.vertcat(rates, ca.solve(ca.jacobian(momentum, rates), force))

    problem = Problem(
        name="double_pendulum",
        states=["position", "lower", "upper", "speed", "lower_spin", "upper_spin"],
        inputs=["force"],
        dynamics=dynamics,
        dt=0.04,
        horizon=100,
        weights={"position": 10, "lower": 0.74, "upper": 0.25, "force": 0.1},
        P=np.diag([0, 0.74, 0.25, 0.5, 0.03, 0.01]),
        bounds={"force": (-4, 4)},
    )
    side = 0.8 * np.eye(6)[0]
    return Case(problem, side, 160, lambda k, x: (side if k > 100 else -side, [0]))


def double_pendulum_swing() -> Case:
    """The same from hanging."""
    return replace(double_pendulum(), start=0.9 * np.pi * np.array([0, 1, 1, 0, 0, 0]), chaotic=True)
