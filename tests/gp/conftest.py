"""A small problem, made-up samples for it, and the generated GP file compiled on its own."""

import ctypes
import subprocess

import casadi as ca
import numpy as np
import pytest
from scipy.signal import lfilter

from hgpmpc.codegen import Problem
from hgpmpc.codegen.gp.samples import Samples

PROBLEM_FILE = """
import casadi as ca
from hgpmpc.codegen import Problem

problem = Problem(
    name="cart", states=["p", "v"], inputs=["a", "b"], dt=0.1, horizon=5, integrator="euler",
    dynamics=lambda x, u: ca.vertcat(x[1], u[0] + 0.5 * u[1]),
    weights={"p": 1, "v": 1, "a": 1, "b": 1}, residuals={"v": ["v"]}, map_over=["p"],
)
"""
WARNINGS = [
    "-std=c99",
    "-pedantic",
    "-Wall",
    "-Wextra",
    "-Wvla",
    "-Wdouble-promotion",
    "-Wframe-larger-than=1024",
    "-Werror",
]


@pytest.fixture(scope="session")
def cart():
    """The problem of `cart_file`, with z = [p, v, a, b]. Keyword arguments replace its own."""

    def make(**changes):
        arguments = {
            "name": "cart",
            "states": ["p", "v"],
            "inputs": ["a", "b"],
            "dynamics": lambda x, u: ca.vertcat(x[1], u[0] + 0.5 * u[1]),
            "integrator": "euler",
            "dt": 0.1,
            "horizon": 5,
            "weights": {"p": 1, "v": 1, "a": 1, "b": 1},
            "residuals": {"v": ["v"]},
            "map_over": ["p"],
        }
        return Problem(**arguments | changes)

    return make


@pytest.fixture
def cart_file(tmp_path):
    path = tmp_path / "problem.py"
    path.write_text(PROBLEM_FILE)
    return path


@pytest.fixture(scope="session")
def wander():
    """Unit-variance noise that keeps the share `kept` of its value from one sample to the next."""

    def make(rng, shape, kept):
        shape = np.atleast_1d(shape)
        draws = rng.standard_normal((shape[0] + 200, *shape[1:]))
        return lfilter([np.sqrt(1 - kept**2)], [1, -kept], draws, axis=0)[200:]

    return make


@pytest.fixture(scope="session")
def run_of():
    """Samples of one unbroken run."""

    def make(z, residual, mode=None):
        count = len(z)
        residual = np.reshape(residual, (count, -1))
        modes = None if mode is None else np.full(count, mode)
        digest = str(hash(residual.tobytes()))
        return Samples(
            f"{mode}.csv", 0.1 * np.arange(count), z, residual, modes, np.zeros(count, int), digest
        )

    return make


@pytest.fixture(scope="session")
def drive():
    """Write the log of a cart with linear drag, driven at random; return the true residuals."""

    def write(path, drag, seed=0, rows=80, mode=None, start=0.0):
        rng = np.random.default_rng(seed)
        p, v, lines, residuals = start, 0.0, ["t,p,v,a,b" + (",mode" if mode else "")], []
        for k in range(rows):
            a, b = rng.uniform(-4, 6, 2)
            lines.append(f"{0.1 * k:.1f},{p},{v},{a},{b}" + (f",{mode}" if mode else ""))
            residuals.append(-drag * v + 0.05 * rng.standard_normal())
            p, v = p + 0.1 * v, v + 0.1 * (a + 0.5 * b + residuals[-1])
        path.write_text("\n".join(lines) + "\n")
        return np.array(residuals[:-1])

    return write


@pytest.fixture(scope="session")
def build(tmp_path_factory):
    """Compile cart_gp.c with the given flags, and any further C, into a file."""

    def run(source, precision, *flags, compiler="gcc", main=""):
        folder = tmp_path_factory.mktemp("gp")
        real, suffix = ("float", "##f") if precision == "single" else ("double", "")
        header = (
            f"typedef {real} real;\n#define REAL(x) x{suffix}\n#define NOINLINE __attribute__((noinline))\n"
        )
        (folder / "cart_internal.h").write_text(header)
        (folder / "cart_gp.c").write_text(source + main)
        done = subprocess.run(
            [compiler, *WARNINGS, *flags, "cart_gp.c", "-o", "built"],
            cwd=folder,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        return folder / "built"

    return run


@pytest.fixture(scope="session")
def load(build):
    """Return the compiled cart_gp as (mode, z[n, 4]) -> mean, variance, slope."""

    def make(source, model, precision, *flags):
        function = ctypes.CDLL(str(build(source, precision, "-O2", "-shared", "-fPIC", *flags))).cart_gp
        function.argtypes = [ctypes.c_int, *[ctypes.c_void_p] * 4]
        real = np.float32 if precision == "single" else np.float64
        columns = np.concatenate(model.problem.gp_indices)

        def call(mode, z, with_variance=True):
            features = np.ascontiguousarray(z[:, columns], dtype=real)
            mean, variance = np.full((2, len(z), len(model.problem.rates)), np.nan, real)
            slope = np.full_like(features, np.nan)
            for row in zip(features, mean, variance, slope, strict=True):
                f, m, v, s = (part.ctypes.data for part in row)
                function(mode, f, m, v if with_variance else None, s)
            return mean.astype(float), variance.astype(float), slope.astype(float)

        return call

    return make


@pytest.fixture(scope="session")
def lift():
    """A mass that hangs on its thrust f: z' = v, v' = 20 f - 10. Keyword arguments replace its own."""

    def make(**changes):
        arguments = {
            "name": "lift",
            "states": ["z", "v"],
            "inputs": ["f"],
            "dynamics": lambda x, u: ca.vertcat(x[1], 20 * u[0] - 10),
            "dt": 0.05,
            "horizon": 20,
            "weights": {"z": 20, "v": 2, "f": 20},
            "bounds": {"f": (0, 1)},
            "residuals": {"v": ["v", "f"]},
        }
        return Problem(**arguments | changes)

    return make


@pytest.fixture(scope="session")
def flight():
    """The log of a `lift` that follows two waves under feedback, as a dict of columns.

    `push(t, z, v, f)` is the true residual. `delay` is in steps, `lag` and a gust's memory in seconds.
    """

    def fly(push=None, *, seed=0, rows=1200, noise=0.0, gust=0.0, delay=0, lag=0.0, dither=0.01, waves=1.0):
        rng, dt, parts = np.random.default_rng(seed), 0.05, 10
        t = dt * np.arange(rows)
        path = [
            waves * sum(a * w**n * np.sin(w * t + n * np.pi / 2) for a, w in ((0.7, 0.7), (0.3, 1.6)))
            for n in range(3)
        ]
        z, v, acting, wind, sent, log = 0.0, path[1][0], 0.5, 0.0, [0.5] * delay, []
        kept = np.exp(-dt / parts / lag) if lag else 0.0
        for k in range(rows):
            seen = np.array([z, v]) + noise * np.array([0.1, 1.0]) * rng.standard_normal(2)
            f = 0.5 + (path[2][k] + 4 * (path[0][k] - seen[0]) + 3 * (path[1][k] - seen[1])) / 20
            sent.append(f + dither * rng.standard_normal())
            log.append([t[k], *seen, sent[-1]])
            wind = np.exp(-dt) * wind + gust * np.sqrt(1 - np.exp(-2 * dt)) * rng.standard_normal()
            command, extra = sent.pop(0), wind + 0.05 * rng.standard_normal()
            for _ in range(parts):
                before, acting = acting if lag else command, command + kept * (acting - command)
                f = (before + acting) / 2
                a = 20 * f - 10 + extra + (push(t[k], z, v, f) if push else 0.0)
                z, v = z + dt / parts * (v + dt / parts * a / 2), v + dt / parts * a
        return dict(zip("tzvf", np.array(log).T, strict=True))

    return fly
