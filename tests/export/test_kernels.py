"""The model, its Jacobian and the Riccati recursion, plain and with vectors, against CasADi and NumPy."""

import platform
import shutil
import subprocess
from pathlib import Path

import casadi as ca
import numpy as np
import pytest

from hgpmpc.codegen import Limit, Problem
from hgpmpc.codegen.export import statements
from hgpmpc.codegen.export.derivatives import differentiate
from hgpmpc.codegen.export.graph import Graph
from hgpmpc.codegen.export.sources import generate
from hgpmpc.codegen.export.structure import analyse
from hgpmpc.codegen.fitting import fit
from hgpmpc.codegen.gp.samples import Samples
from hgpmpc.codegen.model import Model
from hgpmpc.codegen.problem.expansion import expand
from hgpmpc.codegen.problem.expression import BINARY, UNARY
from hgpmpc.codegen.problem.residual import feature_values, linear_residual
from hgpmpc.codegen.problem.tracing import symbols

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wvla", "-Wdouble-promotion", "-Werror"]
TUNED = ["-march=native"] if platform.machine() == "x86_64" else []
BUILDS = {
    "plain": ["gcc", "-O0", "-DRIG_NO_VECTORS"],
    "vectors": ["gcc", "-O1", "-Wframe-larger-than=1024"],
    "tuned": ["gcc", "-O3", "-ffp-contract=fast", "-fno-math-errno", *TUNED],
    "clang": ["clang", "-O1", *TUNED],
    "sanitized": ["gcc", "-O0", "-fsanitize=address,undefined", "-fno-sanitize-recover=all", *TUNED],
    "aarch64": ["aarch64-linux-gnu-gcc", "-O1", "-ffp-contract=fast", "-static"],
}
EPSILON = {"single": 2.0**-23, "double": 2.0**-52}


class Rig:
    """kernels.c around an export. It takes a dictionary of settings and one of stages."""

    def __init__(self, model, precision, build, folder):
        self.problem = p = expand(model.problem)
        self.structure = s = analyse(p)
        self.real = np.float32 if precision == "single" else np.float64
        self.emulator = ["qemu-aarch64"] if build == "aarch64" else []
        if missing := [tool for tool in (BUILDS[build][0], *self.emulator) if not shutil.which(tool)]:
            pytest.skip(f"{missing[0]} is missing")
        for path, content in generate(model, "c", precision, None).files.items():
            (folder / Path(path).name).write_bytes(content)
        rows = [[*s.G[i][: p.nx], *s.G[i][s.ns :], *s.E[i]] for i in range(p.nx)]
        (folder / "entries.h").write_text("".join(f"(real){entry},\n" for row in rows for entry in row))
        sources = [Path(__file__).with_name("kernels.c"), "rig_model.c", "rig_linearise.c", "rig_riccati.c"]
        command = [*BUILDS[build], *STRICT, "-I.", *sources, "-lm", "-o", "rig"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        self.program = folder / "rig"

    def draw(self, rng):
        """Settings and stages of order one, which the precision holds exactly."""
        p, s, stages = self.problem, self.structure, self.problem.horizon + 1
        nz, nc, nf = p.nx + p.nu, len(s.constraints), len(s.features)
        settings = {"Q": p.Q, "R": p.R, "P": p.Q + np.eye(p.nx)}
        settings |= {"parameters": rng.uniform(0.5, 1, len(p.parameters) - len(p.varying) // 2)}
        settings |= {name: rng.random(nz) for name in ("importance", "metric")}
        sizes = {"z": nz, "step": nz, "reference": nz, "regularisation": 1, "mean": len(p.rates)}
        sizes |= {"slope": nf, "anchor": nf, "damping": nf, "weight": nc, "force": nc, "origin": p.nu}
        drawn = {
            name: rng.uniform(-1, 1, (stages, n)) for name, n in (sizes | {"varying": len(p.varying)}).items()
        }
        drawn |= {
            name: np.maximum(drawn[name], 0) for name in ("regularisation", "damping", "weight", "origin")
        }
        drawn["step"][0, : p.nx] = 0
        return {name: value.astype(self.real).astype(float) for name, value in (settings | drawn).items()}

    def run(self, given):
        p, names = self.problem, list(given)
        numbers = np.concatenate(
            [*(given[n].ravel() for n in names[:6]), np.hstack([given[n] for n in names[6:]]).ravel()]
        )
        done = subprocess.run([*self.emulator, self.program], input=numbers.tobytes(), capture_output=True)
        assert done.returncode == 0, done.stderr.decode()
        n, entries = p.horizon, p.nx * (p.nx + p.nu + len(p.rates))
        sizes = [n * (2 * p.nx + entries), 1, *[n * (p.nx + entries)] * 2, 1, n * (p.nx + p.nu)]
        alone, straying, at_once, along, definite, step, pulled = np.split(
            np.frombuffer(done.stdout), np.cumsum(sizes)
        )
        found = dict(
            zip(
                ("next", "next at reference", "at reference"),
                np.split(alone.reshape(n, -1), [p.nx, 2 * p.nx], 1),
                strict=True,
            )
        )
        found |= dict(zip(("gap", "jacobian"), np.split(along.reshape(n, -1), [p.nx], 1), strict=True))
        return found | {
            "straying": straying,
            "at once": at_once.reshape(n, -1),
            "definite": definite,
            "step": step,
            "pulled": np.r_[pulled[: p.nx], pulled[-p.nu :]],
        }

    def casadi(self, given, z):
        """Each stage's next state at z, and [A B E] row by row."""
        p = self.problem
        x, u, parameters = symbols(*p.sizes)
        residual = {name: ca.SX.sym(name, given[name].shape[1]) for name in ("mean", "slope", "anchor")}
        after = p.learnt_step(
            x, u, parameters, linear_residual(p, feature_values(p, x, u, parameters), **residual)
        )
        forward = {"helper_options": {"ad_weight": 0}}
        jacobian = ca.jacobian(after, ca.vertcat(x, u, residual["mean"]), forward)
        stage = ca.Function(
            "stage",
            [ca.vertcat(x, u), parameters, *residual.values()],
            [after, ca.vec(ca.densify(jacobian).T)],
        )
        values = np.tile(np.r_[given["parameters"], np.zeros(len(p.varying) // 2)], (len(z), 1))
        values[:, [list(p.parameters).index(name) for name in p.varying]] = given["varying"]
        results = stage.map(len(z))(z.T, values.T, *(given[name].T for name in residual))
        return [result.full().T[:-1] for result in results]

    def qp_step(self, given, found):
        """The least of the stages' costs under the linearised model, from one dense system."""
        p, s = self.problem, self.structure
        n, nx, nz = p.horizon, p.nx, p.nx + p.nu
        H, g = np.zeros(((n + 1) * nz,) * 2), np.zeros((n + 1) * nz)
        A, b = np.zeros(((n + 1) * nx, len(g))), np.r_[np.zeros(nx), found["gap"].ravel()]
        for k, z in enumerate(np.eye(len(g)).reshape(n + 1, nz, -1)):
            before = np.roll(z, -nz, axis=1) * (k > 0)
            rows = s.constraints @ np.vstack([z[:nx], before[nx:][s.limited], z[nx:]])
            error, weight, force = (
                given["z"][k] - given["reference"][k],
                given["weight"][k],
                given["force"][k],
            )
            A[k * nx : (k + 1) * nx] = z[:nx]
            if k == n:
                W, applies = (
                    np.block([[given["P"], np.zeros((nx, p.nu))], [np.eye(nz)[nx:]]]),
                    ~np.array(s.on_input),
                )
                weight, force = weight * applies, force * applies
            else:
                W = np.block([[given["Q"], np.zeros((nx, p.nu))], [np.zeros((p.nu, nx)), given["R"]]])
                H += z.T @ np.diag(given["regularisation"][k] * given["metric"]) @ z
                force = force - weight * np.r_[given["origin"][k], np.zeros(len(rows) - p.nu)]
                for f, i in enumerate(s.features):
                    damping = given["damping"][k, f] * (i >= 0)
                    H += damping * np.outer(z[i], z[i])
                    g += damping * (given["z"][k, i] - given["anchor"][k, f]) * z[i]
            if k:
                A[k * nx : (k + 1) * nx] -= found["jacobian"][k - 1].reshape(nx, -1)[:, :nz] @ before
            H += z.T @ W @ z + rows.T @ np.diag(weight) @ rows
            g += z.T @ W @ error + rows.T @ force
        solution = np.linalg.solve(np.block([[H, A.T], [A, np.zeros((len(b),) * 2)]]), np.r_[-g, b])
        return solution[nx : n * nz + nx]


def random_rates(rng, nx, nu):
    """Rates of order one, from every kind of operation."""
    grid = np.linspace(-3, 3, 9)
    kinds = [
        lambda a, b: ca.sin(3 * a) * ca.cos(b),
        lambda a, b: ca.if_else(a > 0, ca.sqrt(a + a * b * b), b),  # NaN in the branch that is not taken
        lambda a, b: ca.fmin(a, b) * ca.fmax(b, 0.1),
        lambda a, b: ca.atan2(a, b + 4) + ca.atan(a * b),
        lambda a, b: (2 + ca.tanh(a)) ** (b / 3) + (1 + b * b) ** 0.3,
        lambda a, b: a / (2 + b * b) + ca.exp(-a * a) * ca.tan(ca.tanh(b)),
        lambda a, b: a * ca.norm_2(ca.vertcat(a, b)) / 3 + ca.fabs(b) * ca.log(2 + a * a) / 3,
        lambda a, b: ca.logic_and(a < 2, ca.logic_not(b >= 2)) * a * b / 2,
    ]
    if not ca.__version__.startswith("3.6"):
        table = ca.interpolant("table", "linear", [grid], rng.uniform(-1, 1, len(grid)))
        kinds.append(lambda a, b: table(a) * b / 2)
    picks, mixing = (
        rng.integers(0, nx + nu, (nx, 2)),
        rng.normal(size=(nx, nx + nu)) * (rng.random((nx, nx + nu)) < 0.3),
    )
    first = int(rng.integers(len(kinds)))

    def rates(x, u):
        z = ca.vertcat(x, u)
        bent = [kinds[(first + i) % len(kinds)](z[int(a)], z[int(b)]) for i, (a, b) in enumerate(picks)]
        return ca.vertcat(*bent) + ca.sparsify(ca.DM(mixing / 2)) @ z

    return rates


def each_function(x, u):
    """Every operation that a model may hold, within its domain."""
    unary = [
        ca.SX.unary(getattr(ca, f"OP_{n.upper()}"), x[0] / 5 + (1.6 if n == "acosh" else 0.5)) for n in UNARY
    ]
    a, b = x[1] + 2.5, u[0] / 2 + 1.2
    pairs = [(a, ca.SX(1.7)), (ca.SX(1.7), b), (a, b)]
    binary = [
        ca.SX.binary(getattr(ca, f"OP_{n.upper()}"), *pair)
        for n in BINARY
        for pair in pairs[: 1 if n == "constpow" else 3]
    ]
    return ca.vertcat(*(sum(np.cos(i) * term for i, term in enumerate(terms)) for terms in (unary, binary)))


def random_model(nx, nu, seed, **more):
    rng = np.random.default_rng([nx, nu, seed])
    states, inputs = [f"x{i}" for i in range(nx)], [f"u{i}" for i in range(nu)]
    root = rng.normal(size=(nu, nu))
    settings = {
        "dynamics": random_rates(rng, nx, nu),
        "dt": 0.1,
        "horizon": 11,
        "Q": np.diag(rng.uniform(1, 2, nx)),
    }
    settings |= {
        "R": np.eye(nu) + root @ root.T,
        "P": np.eye(nx),
        "trim": dict.fromkeys(states + inputs, 0.3),
    }
    settings |= {"bounds": dict.fromkeys([states[0], *inputs], (-9, 9))}
    settings |= {"limits": [Limit({states[-1]: 1, inputs[0]: 2, inputs[-1]: -1, states[0]: 0.5}, upper=9)]}
    return Problem(name="rig", states=states, inputs=inputs, **settings | more)


@pytest.fixture(scope="module")
def models():
    def attitude(x, u, p, *, learnt):
        w, v = x[0], x[1:4]
        spin = ca.vertcat(u[0], u[1], p[0] * x[4])
        return ca.vertcat(
            -ca.dot(v, spin) / 2, (w * spin + ca.cross(v, spin)) / 2, learnt["drag"] * p[1] - ca.sin(x[4])
        )

    featured = random_model(
        5,
        2,
        0,
        dynamics=attitude,
        outputs=lambda x, u, p: {"lean": x[1] * x[2] + p[1], "power": u[0] * x[4]},
        quaternions=[["x0", "x1", "x2", "x3"]],
        parameters={"gain": 1, "wind": 0.5},
        varying=["wind"],
        residuals={"drag": ["x4", "u0", "lean"]},
        bounds={"power": (-9, 9), "u0": (-9, 9), "u1": (-9, 9)},
        rate_limits={"u1": 5},
        lag={"u0": 0.2},
        trim={"x0": 1},
    )
    z, steps = featured.extend(np.random.default_rng(0).uniform(-1, 1, (30, 7))), np.arange(30)
    samples = Samples("calm", steps * featured.dt, z, 0.1 * z[:, 4:5], np.full(30, "calm"), steps, "calm")
    return {
        "tiny": Model.nominal(random_model(2, 1, 0, horizon=3, integrator="euler")),
        "constant": Model.nominal(
            random_model(3, 2, 0, dynamics=lambda x, u: ca.vertcat(x[1:], u[0] - u[1]))
        ),
        "every operation": Model.nominal(random_model(9, 3, 1, horizon=17)),
        "every function": Model.nominal(random_model(2, 1, 0, dynamics=each_function, integrator="euler")),
        "implicit": Model.nominal(random_model(4, 2, 2, integrator="implicit", substeps=2, horizon=8)),
        "many inputs": Model.nominal(
            random_model(7, 6, 3, integrator="euler", rate_limits={"u1": 1, "u4": 2})
        ),
        "middling": Model.nominal(random_model(13, 4, 5, integrator="euler", horizon=9)),
        "large": Model.nominal(random_model(27, 2, 4, integrator="euler", horizon=5, rate_limits={"u1": 1})),
        "features": fit(featured, [samples])[0],
    }


@pytest.mark.parametrize(
    ("name", "precision", "build"),
    [
        ("tiny", "single", "plain"),
        ("tiny", "single", "sanitized"),
        ("every function", "double", "vectors"),
        ("every function", "single", "plain"),
        ("every function", "single", "clang"),
        ("constant", "single", "clang"),
        ("constant", "double", "plain"),
        ("every operation", "single", "plain"),
        ("every operation", "single", "tuned"),
        ("every operation", "double", "clang"),
        ("implicit", "double", "plain"),
        ("implicit", "single", "aarch64"),
        ("many inputs", "single", "vectors"),
        ("many inputs", "double", "aarch64"),
        ("middling", "single", "sanitized"),
        ("middling", "double", "aarch64"),
        ("large", "single", "tuned"),
        ("large", "double", "plain"),
        ("features", "double", "plain"),
        ("features", "double", "vectors"),
        ("features", "single", "clang"),
        ("every operation, on a tape", "double", "plain"),
        ("implicit, on a tape", "single", "vectors"),
        ("features, on a tape", "single", "plain"),
    ],
)
def test_the_kernels_agree_with_casadi_and_numpy(models, name, precision, build, tmp_path, monkeypatch):
    if name.endswith("tape"):
        monkeypatch.setattr(statements, "MOST_WRITTEN_OUT", 0)
    rig = Rig(models[name.partition(",")[0]], precision, build, tmp_path)
    nx = rig.problem.nx

    def close(expected, roundings=100):
        return pytest.approx(expected, abs=roundings * EPSILON[precision] * max(1, np.abs(expected).max()))

    for seed in range(3):
        given = rig.draw(np.random.default_rng(seed))
        found, moved = rig.run(given), given["z"] + given["step"]
        after, jacobian = rig.casadi(given, given["z"])
        assert found["next"] == close(after)
        assert found["gap"] == close(after - given["z"][1:, :nx])
        assert found["jacobian"] == close(jacobian)
        assert found["pulled"] == close(
            given["importance"][:nx] @ jacobian[0].reshape(nx, -1)[:, : len(moved[0])]
        )
        after, jacobian = rig.casadi(given, given["reference"])
        assert found["next at reference"] == close(after) and found["at reference"] == close(jacobian)
        assert found["at once"] == close(np.hstack([after - given["z"][1:, :nx], jacobian]))
        strays = rig.casadi(given, moved)[0] - moved[1:, :nx]
        assert found["straying"] == close(np.sum(given["importance"][:nx] * strays**2))
        assert found["definite"] == 1 and found["step"] == close(rig.qp_step(given, found), 1000)

    given["z"][1, nx - 1 :] = np.nan  # it must show, and only in its own stage
    spoilt = rig.run(given)
    assert np.isnan(spoilt["gap"][1]).any() and np.isnan(spoilt["step"]).any()
    assert (spoilt["gap"][2:] == found["gap"][2:]).all()


@pytest.mark.parametrize(
    ("precision", "build"),
    [("single", "plain"), ("single", "tuned"), ("double", "plain"), ("double", "vectors")],
)
def test_the_elementary_functions_are_right_to_a_few_roundings(precision, build, tmp_path):
    names = ["sin", "cos", "exp", "tanh", "arctan", "arctan2"]

    def apply(library, a, b):
        return [getattr(library, name)(*(a, b)[: 1 + (name == "arctan2")]) for name in names]

    problem = random_model(
        6, 2, 0, dynamics=lambda x, u: ca.vertcat(*apply(ca, u[0], u[1])), integrator="discrete", horizon=100
    )
    rig, rng = Rig(Model.nominal(problem), precision, build, tmp_path), np.random.default_rng(0)
    limits, edge = np.finfo(rig.real), np.log(float(np.finfo(rig.real).max))
    special = [
        0,
        np.nan,
        np.inf,
        -np.inf,
        1e30,
        -1e30,
        1e-30,
        edge - 0.01,
        edge + 0.01,
        -edge - 5,
        *np.arange(1, 11) * np.pi / 4,
    ]
    for low, high in [(-8, -0.2), (-1, 1), (0, 3.5)] * 8:
        given = rig.draw(rng)
        u = rng.choice([-1, 1], (101, 2)) * 10 ** rng.uniform(low, high, (101, 2))
        u[80 : 80 + len(special), 0], u[76:80] = special, [[0, 0], [0, -1], [1, 0], [1, np.nan]]
        given["z"][:, :6], given["z"][:, 6:] = 0, u.astype(rig.real)
        found, (a, b) = rig.run(given), given["z"][:-1, 6:].T
        with np.errstate(all="ignore"):
            expected = np.column_stack(apply(np, a, b)).astype(rig.real).astype(float)
        expected[np.abs(a) > 1e20, :2] = np.nan  # such an angle has no place in a turn
        for values in found["next"], found["gap"]:
            np.testing.assert_allclose(values[:, :2], expected[:, :2], rtol=0, atol=2 * limits.eps)
            np.testing.assert_allclose(
                values[:, 2:], expected[:, 2:], rtol=4 * limits.eps, atol=limits.tiny / 1e3
            )
            small = np.abs(a) < 0.7
            np.testing.assert_allclose(values[small, 0], expected[small, 0], rtol=2 * limits.eps)


def test_a_norm_at_rest_has_a_finite_derivative_in_single_precision(tmp_path):
    def drag(x, u):
        speed = ca.norm_2(x)
        return u[0] - x * speed + x * (1 / speed) * ca.tanh(speed)

    rig = Rig(
        Model.nominal(random_model(3, 1, 0, dynamics=drag, integrator="euler")), "single", "plain", tmp_path
    )
    given = rig.draw(np.random.default_rng(0))
    given["z"][:] = 0
    assert rig.run(given)["jacobian"] == pytest.approx(rig.casadi(given, given["z"])[1], abs=1e-6)


def test_a_whole_quotient_is_not_rounded_down(tmp_path):
    def count(x, u):
        quotients = [ca.floor(x[0] / u[0]), ca.floor(2 * (x[1] / u[0]) - 1), x[2] / u[0] >= 1]
        return ca.vertcat(*quotients, ca.floor(x[3] / 41), x[3] / 41 >= 1, x[5] / u[0])

    problem = random_model(6, 1, 0, dynamics=count, integrator="discrete", horizon=60)
    rig = Rig(Model.nominal(problem), "single", "plain", tmp_path)
    given = rig.draw(np.random.default_rng(0))
    given["z"][:] = np.arange(1, 62)[:, None]  # 41 times its reciprocal is less than 1
    given["z"][:, 3] = 41
    found = rig.run(given)
    assert (found["next"][:, :5] == 1).all() and (found["gap"][:, :5] == 1 - given["z"][1:, :5]).all()


def tangle(rng, z, count):
    """Sums of `count` random operations on each other, with shared terms, constants and untaken NaNs."""
    binary = [
        *[lambda a, b: a + b, lambda a, b: a - b, lambda a, b: a * b] * 3,
        *(ca.fmin, ca.fmax, ca.copysign, ca.hypot),
        lambda a, b: a / (1.5 + b * b),
        lambda a, b: ca.atan2(a, b + 0.01),
        lambda a, b: ca.fmod(a, 2 + ca.cos(b)),
        lambda a, b: (1 + ca.fabs(a)) ** ca.tanh(b),
        lambda a, b: ca.if_else(a > 0.1, ca.log(a) * b, b),
        lambda a, b: ca.if_else(a * b > 0.01, ca.sqrt(a * b), ca.if_else(b < -0.1, ca.sqrt(-b), 0.3)),
        lambda a, b: ca.floor(3 * a + 0.123) / 3 * b,
        lambda a, b: ca.sign(a + 0.0123) * ca.sin(b),
        lambda a, b: 1e-9 * (1e4 * a) * (1e5 * b),
        lambda a, b: ca.tanh(40 * a) - 3 * (0.1 * -b),
    ]
    terms = [*ca.vertsplit(z), ca.SX(0.7), ca.SX(-2)]
    for _ in range(count):
        a, b = (terms[rng.integers(len(terms))] for _ in range(2))
        term = binary[rng.integers(len(binary))](a, b)
        terms.append(ca.sin(term) if rng.random() < 0.3 else term)
    return ca.vertcat(*(sum(terms[first::12]) / 10 for first in range(6)))


@pytest.mark.parametrize(("seed", "build", "most"), [(0, "plain", 0), (1, "vectors", 10**6)])
def test_a_tangle_of_operations_agrees_with_casadi(seed, build, most, tmp_path, monkeypatch):
    monkeypatch.setattr(statements, "MOST_WRITTEN_OUT", most)

    def tangled(x, u):
        return tangle(np.random.default_rng(seed), ca.vertcat(x, u), 200)

    problem = random_model(6, 2, 0, dynamics=tangled, integrator="discrete", horizon=37)
    rig = Rig(Model.nominal(problem), "double", build, tmp_path)
    given = rig.draw(np.random.default_rng(seed))
    found, (after, jacobian) = rig.run(given), rig.casadi(given, given["z"])
    assert found["next"] == pytest.approx(after, rel=1e-9, abs=1e-9)
    assert found["jacobian"] == pytest.approx(jacobian, rel=1e-7, abs=1e-7)


def test_a_narrow_place_in_the_graph_makes_the_jacobian_cheap():
    """20 results of 20 variables, through one long chain: forward or reverse mode pays for it 20 times."""
    x = ca.SX.sym("x", 20)
    narrow = ca.sumsqr(x)
    for _ in range(200):
        narrow = ca.sin(narrow)
    graph = Graph()
    (results,) = graph.include([x], [ca.vertcat(*(ca.cos(narrow + i) for i in range(20)))])
    entries = differentiate(graph, results, [graph.node("input", 0, j) for j in range(20)]).entries
    assert len(entries) == 400 and graph.instructions([*entries.values()]) < 20 * 200 / 2
