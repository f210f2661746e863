"""The Riccati kernels against a plain NumPy recursion, for random sizes and sparsities, in each build."""

import platform
import shutil
import subprocess
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from scipy.linalg import block_diag

from hgpmpc.codegen import Limit, Problem
from hgpmpc.codegen.export.kernels import write_kernels
from hgpmpc.codegen.export.sources import generate
from hgpmpc.codegen.export.structure import analyse
from hgpmpc.codegen.model import Model
from hgpmpc.codegen.problem.expansion import expand

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wshadow", "-Wdouble-promotion", "-Werror"]
NATIVE = ["-march=native"] if platform.machine() == "x86_64" else []
SMALL_FRAMES = "-Wframe-larger-than=1024"
BUILDS = {
    "plain": ["gcc", "-O1", "-DRIG_NO_VECTORS"],
    "narrow": ["gcc", "-O2", SMALL_FRAMES],
    "wide": ["gcc", "-O3", "-ffp-contract=fast", SMALL_FRAMES, *NATIVE],
    "clang": ["clang", "-O2", SMALL_FRAMES, *NATIVE],
    "sanitized": ["gcc", "-O0", "-fsanitize=address,undefined", "-fno-sanitize-recover=all", *NATIVE],
    "neon": ["aarch64-linux-gnu-gcc", "-O2", "-ffp-contract=fast", SMALL_FRAMES, "-static"],
}
HORIZON = 6
RIGID, STIFF = 1e10, 1e3


def random_problem(rng, nx, nu, density, integrals):
    """The first `integrals` states act only on themselves. An entry of G is 0, 1, constant or varying."""
    kinds = rng.choice(4, (nx, nx + nu), p=[1 - density, 0.05 * density, 0.15 * density, 0.8 * density])
    kinds[:, :integrals] = 0
    kinds[range(integrals), range(integrals)], kinds[-1, -1] = 1, 3
    sizes = rng.uniform(-0.5, 0.5, kinds.shape)

    def after(x, u):
        z = ca.vertcat(x, u)
        terms = [
            [(0, z[j], size * z[j], size * ca.sin(z[j]))[kinds[i, j]] for j, size in enumerate(sizes[i])]
            for i in range(nx)
        ]
        return ca.vertcat(*map(sum, terms))

    def weights(n):
        root = rng.normal(size=(n, n)) * (rng.random((n, n)) < rng.choice([0, 0.1, 1]))
        return np.diag(rng.uniform(1, 2, n)) + root @ root.T / n

    def some(names):
        return [name for name in names if rng.random() < 0.3]

    states, inputs = [f"x{i}" for i in range(nx)], [f"u{i}" for i in range(nu)]
    rows = [dict.fromkeys([states[-1], *some(states + inputs)], 0.5) for _ in range(rng.integers(3))]
    return Problem(
        name="rig",
        states=states,
        inputs=inputs,
        dynamics=after,
        integrator="discrete",
        dt=0.1,
        horizon=HORIZON,
        Q=weights(nx),
        R=weights(nu),
        P=np.eye(nx),
        trim=dict.fromkeys(states + inputs, 0),
        bounds=dict.fromkeys(some(states) + inputs, (-9, 9)),
        limits=[Limit(row, upper=9) for row in rows],
        rate_limits=dict.fromkeys(some(inputs) if rng.random() < 0.4 else [], 1),
    )


class Case:
    """A problem, and stages that single precision holds exactly. Some inputs are held and some rows stiff."""

    def __init__(self, seed, nx, nu, density, integrals, precision):
        rng = np.random.default_rng([seed, nx, nu])
        self.user, self.precision = random_problem(rng, nx, nu, density, integrals), precision
        self.problem = p = expand(self.user)
        self.s = s = analyse(p)
        self.lanes = write_kernels(p, s, precision).lanes
        nz, nc, stages = p.nx + nu, len(s.constraints), HORIZON + 1
        self.varying = {  # equal entries share a place in the plain layout
            name: rng.uniform(-1, 1, stages) / np.sqrt(1 + density * nx)
            for name in s.linearisation.varying.values()
        }
        settings = {"Q": p.Q, "R": p.R, "P": p.Q + np.eye(p.nx), "metric": rng.random(nz)}
        settings |= {"costate": rng.normal(size=s.ns), "start": rng.normal(size=p.nx)}
        sizes = {
            "z": nz,
            "reference": nz,
            "gap": p.nx,
            "regularisation": 1,
            "weight": nc,
            "force": nc,
            "origin": nu,
        }
        drawn = {name: rng.uniform(-1, 1, (stages, n)) for name, n in sizes.items()}
        drawn["regularisation"] = np.maximum(drawn["regularisation"], 0)
        in_play = (np.arange(stages) % 3 != 1)[:, None]
        self.held = (rng.random((stages, nu)) < 0.3) & in_play
        stiff = np.c_[RIGID * self.held, STIFF * (rng.random((stages, nc - nu)) < 1 / nc)]
        drawn["weight"] = (np.maximum(drawn["weight"], 0) + stiff) * in_play
        drawn["force"] *= in_play
        drawn["origin"] *= self.held
        drawn["entries"] = np.column_stack([self.varying[node] for node in s.linearisation.varying.values()])
        self.settings, self.stages = (
            {name: value.astype(np.float32).astype(float) for name, value in group.items()}
            for group in (settings, drawn)
        )

    def G(self, k):
        entries = dict(
            zip(
                (f"a[{name}]" for name in self.s.linearisation.varying),
                self.stages["entries"][k],
                strict=True,
            )
        )
        return np.array([[entries.get(entry, entry) for entry in row] for row in self.s.G])

    def in_numpy(self):
        p, s, given, stage = self.problem, self.s, self.settings, self.stages
        nx, nu, ns = p.nx, p.nu, s.ns
        to_z = np.delete(np.eye(s.nv), range(nx, ns), axis=0)
        error, gaps = stage["z"] - stage["reference"], np.pad(stage["gap"], [(0, 0), (0, ns - nx)])
        rows = s.constraints[:, :ns] * ~np.array(s.on_input)[:, None]
        P = block_diag(given["P"], np.zeros((ns - nx,) * 2))
        gradient = P[:, :nx] @ error[-1, :nx] + rows.T @ stage["force"][-1]
        P, laws = P + rows.T * stage["weight"][-1] @ rows, []
        for k in reversed(range(HORIZON)):
            G, W, weight = self.G(k), block_diag(given["Q"], given["R"]), stage["weight"][k]
            rows = s.constraints[nu:]
            h = G.T @ P @ G + to_z.T @ (W + np.diag(stage["regularisation"][k] * given["metric"])) @ to_z
            h += rows.T * weight[nu:] @ rows
            g = G.T @ (gradient + P @ gaps[k]) + to_z.T @ W @ error[k] + s.constraints.T @ stage["force"][k]
            g += h[:, ns:] @ stage["origin"][k]
            block = h[ns:, ns:] + np.diag(weight[:nu])
            scale = np.diag(block)[:, None] ** -0.5
            law = -scale * np.linalg.solve(scale * block * scale.T, scale * np.c_[h[ns:, :ns], g[ns:]])
            P, gradient = h[:ns, :ns] + h[:ns, ns:] @ law[:, :ns], g[:ns] + h[:ns, ns:] @ law[:, ns]
            laws.insert(0, law)
        x, steps, moves = np.r_[given["start"], np.zeros(ns - nx)], [], []
        for k, law in enumerate(laws):
            moves.append(law @ np.r_[x, 1])
            x = self.G(k) @ np.r_[x, u := moves[-1] + stage["origin"][k]] + gaps[k]
            steps.append(np.r_[u, x[:nx]])
        return {
            "definite": [1],
            "curvature": P[np.tril_indices(ns)],
            "gradient": gradient,
            "steps": np.ravel(steps),
            "moves": np.ravel(moves),
            "advanced": np.r_[moves[2], steps[2][nu:]],
            "pulled": given["costate"] @ self.G(0),
            "definite with a negative weight": [0],
        }

    def write(self, folder):
        for path, content in generate(Model.nominal(self.user), "c", self.precision, None).files.items():
            (folder / Path(path).name).write_bytes(content)
        constants = "".join(
            f"a[{i}] = (real){value!r};\n" for i, value in enumerate(self.lanes.constants.tolist())
        )
        entries = "".join(f"take(a + {name}, 1);\n" for name in self.s.linearisation.varying)
        (folder / "entries.h").write_text(f"#if VECTOR_BYTES\n{constants}#endif\n{entries}")

    def in_c(self, build, folder):
        emulator = ["qemu-aarch64"] if build == "neon" else []
        if missing := [tool for tool in (BUILDS[build][0], *emulator) if not shutil.which(tool)]:
            pytest.skip(f"{missing[0]} is missing")
        sources = [Path(__file__).with_name("riccati.c"), "rig_riccati.c"]
        done = subprocess.run(
            [*BUILDS[build], *STRICT, "-I.", *sources, "-o", "rig"], cwd=folder, capture_output=True
        )
        assert done.returncode == 0, done.stderr.decode()
        numbers = np.concatenate(
            [*map(np.ravel, self.settings.values()), np.hstack([*self.stages.values()]).ravel()]
        )
        done = subprocess.run([*emulator, folder / "rig"], input=numbers.tobytes(), capture_output=True)
        assert done.returncode == 0, done.stderr.decode()
        return np.frombuffer(done.stdout)

    def errors(self, build, folder):
        """Of each result, in roundings of its largest number. A held input's move counts by its weight."""
        expected, epsilon = self.in_numpy(), np.finfo(self.precision).eps
        parts = np.split(self.in_c(build, folder), np.cumsum([*map(len, expected.values())])[:-1])
        found = dict(zip(expected, parts, strict=True))
        for results in found, expected:
            results["pulls"] = RIGID * results["moves"] * self.held[:-1].ravel()
        return {
            name: np.abs(found[name] - value).max() / (epsilon * max(1, np.abs(value).max()))
            for name, value in expected.items()
        }


@pytest.mark.parametrize(
    ("nx", "nu", "density", "integrals", "precision", "layout", "builds"),
    [
        (1, 1, 1.0, 0, "single", "small", "wide clang neon"),
        (2, 1, 1.0, 0, "double", "small", "wide narrow"),
        (6, 2, 0.4, 2, "single", "small", "plain wide narrow sanitized"),
        (2, 7, 0.8, 0, "single", "straight", "wide narrow"),
        (8, 3, 0.2, 3, "double", "straight", "plain neon"),
        (11, 4, 0.9, 0, "single", "straight", "wide neon"),
        (13, 4, 0.8, 3, "single", "lead", "wide sanitized"),
        (7, 2, 0.9, 2, "double", "lead", "clang narrow"),
        (5, 11, 0.5, 0, "single", "straight", "wide"),
        (20, 3, 0.8, 0, "single", "straight or tiles", "narrow"),
        (29, 5, 0.3, 0, "single", "tiles", "wide"),
        (12, 16, 0.5, 0, "double", "tiles", "narrow"),
    ],
)
def test_the_recursion_agrees_with_numpy(nx, nu, density, integrals, precision, layout, builds, tmp_path):
    case = Case(0, nx, nu, density, integrals, precision)
    wide, narrow = case.lanes.straight
    kinds = {
        "tiles": not wide,
        "straight or tiles": not narrow,
        "lead": case.lanes.lead,
        "small": wide and wide.recursion.small,
        "straight": True,
    }
    assert next(name for name, holds in kinds.items() if holds) == layout
    case.write(tmp_path)
    for build in builds.split():
        errors = case.errors(build, tmp_path)
        assert all(error < 2 * STIFF for error in errors.values()), (build, errors)
