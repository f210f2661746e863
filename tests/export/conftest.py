"""Problems, models and exports that the tests of the generated controller share."""

import functools
from dataclasses import dataclass

import casadi as ca
import numpy as np
import pytest

from hgpmpc.codegen import Limit, Problem
from hgpmpc.codegen.export import export
from hgpmpc.codegen.fitting import fit
from hgpmpc.codegen.gp.samples import Samples, read_samples
from hgpmpc.codegen.model import Model
from hgpmpc.runtime import Controller
from hgpmpc.sim.examples import example_file
from hgpmpc.sim.scenario import load_scenario


@pytest.fixture(scope="session")
def exported(tmp_path_factory):
    """Export a model, or a problem's nominal model, and return the folder."""

    def make(source, precision="double", **options):
        model = source if isinstance(source, Model) else Model.nominal(source)
        return export(model, tmp_path_factory.mktemp("export"), precision=precision, **options).folder

    return make


@pytest.fixture(scope="session")
def fitted():
    """Fit a problem's one learnt rate to `modes`, each a function of z, on uniform samples in [-2, 2]."""

    def make(problem, modes, noise=0.05):
        rng, samples = np.random.default_rng(0), []
        for name, residual in modes.items():
            z = rng.uniform(-2, 2, (150, problem.nx + problem.nu))
            values = residual(z.T) + noise * rng.standard_normal(150)
            steps = np.arange(150)
            samples.append(
                Samples(name, steps * problem.dt, z, values[:, None], np.full(150, name), steps, name)
            )
        return fit(problem, samples)[0]

    return make


@dataclass
class RandomProblem:
    """A problem in badly scaled units, and the same in units of order one for IPOPT."""

    problem: Problem
    scale: np.ndarray
    step: ca.Function
    Q: np.ndarray
    R: np.ndarray
    faces: np.ndarray
    room: np.ndarray

    def ipopt(self, x0, x_ref, P):
        """The inputs that solve it with hard limits and how many limits are active; None if infeasible."""
        (nx, nu), horizon = (len(self.Q), len(self.R)), self.problem.horizon
        opti = ca.Opti()
        x, u = opti.variable(nx, horizon + 1), opti.variable(nu, horizon)
        terminal = P * np.outer(self.scale[:nx], self.scale[:nx])
        cost = ca.bilin(terminal, x[:, -1] - x_ref)
        opti.subject_to(x[:, 0] == x0)
        for k in range(horizon):
            cost += ca.bilin(self.Q, x[:, k] - x_ref) + ca.bilin(self.R, u[:, k])
            opti.subject_to(x[:, k + 1] == self.step(x[:, k], u[:, k]))
            opti.subject_to(self.faces @ x[:, k + 1] <= self.room)
            opti.subject_to(opti.bounded(-1, u[:, k], 1))
        opti.minimize(cost)
        settings = {"print_level": 0, "sb": "yes", "tol": 1e-12, "bound_relax_factor": 0, "max_iter": 200}
        opti.solver("ipopt", {"print_time": False, "expand": True}, settings)
        try:
            solution = opti.solve()
        except RuntimeError:
            return None
        states = np.reshape(solution.value(x), (nx, -1))[:, 1:]
        active = (self.faces @ states > self.room[:, None] - 1e-6).sum()
        return np.reshape(solution.value(u), (nu, -1)).T, active


@pytest.fixture(scope="session")
def random_problem():
    """A seeded nonlinear problem with full weights, boxes and a polytope, in units from 1e-3 to 1e3."""

    def make(nx, seed):
        rng = np.random.default_rng([nx, seed])
        nu = int(rng.integers(1, min(nx, 4) + 1))
        A = rng.standard_normal((nx, nx)) * (rng.random((nx, nx)) < 0.6) / np.sqrt(nx)
        B, bend = rng.standard_normal((nx, nu)), 0.3 * rng.standard_normal(nx)
        x, u = ca.SX.sym("x", nx), ca.SX.sym("u", nu)
        rate = A @ x + B @ u + bend * ca.sin(ca.vertcat(x[1:], x[0]))
        step = ca.Function("step", [x, u], [x + 0.1 * rate])
        root = rng.standard_normal((nx, nx))
        Q, R = root @ root.T / nx + np.eye(nx), np.diag(10 ** rng.uniform(-2, 0, nu))
        slanted = rng.standard_normal((3, nx))
        slanted /= np.linalg.norm(slanted, axis=1, keepdims=True)
        faces, room = np.vstack([np.eye(nx), -np.eye(nx), slanted]), np.r_[np.ones(2 * nx), [0.4] * 3]

        scale = 10 ** rng.uniform(-3, 3, nx + nu)
        sx, su = scale[:nx], scale[nx:]
        states, inputs = [f"x{i}" for i in range(nx)], [f"u{i}" for i in range(nu)]
        problem = Problem(
            name=f"random{nx}",
            states=states,
            inputs=inputs,
            dynamics=lambda x, u: sx * step(x / sx, u / su),
            integrator="discrete",
            dt=0.1,
            horizon=int(rng.integers(8, 21)),
            Q=Q / np.outer(sx, sx),
            R=R / np.outer(su, su),
            bounds={name: (-size, size) for name, size in zip(states + inputs, scale, strict=True)},
            limits=[Limit(dict(zip(states, face / sx, strict=True)), upper=0.4) for face in slanted],
        )
        return RandomProblem(problem, scale, step, Q, R, faces, room)

    return make


@pytest.fixture(scope="session")
def cart():
    """A mass on a rail, with a learnt force that depends on its speed."""
    return Problem(
        name="cart",
        states=["position", "speed"],
        inputs=["force"],
        dynamics=lambda x, u, p: ca.vertcat(x[1], u[0] / p[0]),
        parameters={"mass": 1.0},
        dt=0.1,
        horizon=12,
        weights={"position": 10, "speed": 1, "force": 0.1},
        bounds={"position": (-2, 2), "speed": (-1.5, 1.5), "force": (-4, 4)},
        limits=[Limit({"position": 1, "speed": 0.5}, upper=2.2, name="braking")],
        residuals={"speed": ["speed"]},
        map_over=["position"],
        probability=0.95,
    )


@pytest.fixture(scope="session")
def cart_forces():
    """The true learnt force of each mode, as a function of z."""
    return {"ice": lambda z: 0.6 + 0 * z[1], "mud": lambda z: -0.6 - 0.5 * np.sin(z[1])}


@pytest.fixture(scope="session")
def cart_model(cart, cart_forces, fitted):
    return fitted(cart, cart_forces)


@pytest.fixture(scope="session")
def cart_folder(cart_model, exported):
    return exported(cart_model)


@pytest.fixture
def cart_controller(cart_folder):
    return Controller.load(cart_folder)


@pytest.fixture(scope="session")
def example_model(shared):
    """An example's GPs on the samples of D'Souza, Pant and Fischmeister, and its scenario."""

    @functools.cache
    def make(name):
        problem, scenario = load_scenario(example_file(name))
        samples = read_samples(problem, shared / "data" / "paper" / f"{name}-residuals.csv")
        return fit(problem, [samples])[0], scenario

    return make
