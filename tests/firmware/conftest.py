"""Exports that the tests of the generated C share: quad2d, and a boat that uses every optional feature."""

import functools
import runpy
import shutil
from pathlib import Path
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest

from hgpmpc.codegen import Limit, Problem
from hgpmpc.codegen.export import export
from hgpmpc.codegen.export.sources import generate
from hgpmpc.codegen.fitting import fit
from hgpmpc.codegen.gp.samples import Samples
from hgpmpc.codegen.mapping import update_map
from hgpmpc.codegen.reference import Reference
from hgpmpc.sim.examples.quad2d import problem as quad2d
from hgpmpc.sim.scenario.logs import pilot_run, training_flights
from hgpmpc.sim.study import flight_samples


def quad2d_model():
    flights = training_flights(quad2d.problem, quad2d.scenario)
    model, _ = fit(quad2d.problem, [flight_samples(flight, name, True) for name, flight in flights.items()])
    for seed, run in enumerate(quad2d.scenario.runs[:2]):
        model, _ = update_map(model, flight_samples(pilot_run(quad2d.problem, run, seed), str(seed)))
    return model


def boat_dynamics(x, u, p):
    _, heading, speed, turn = ca.vertsplit(x)
    return ca.vertcat(
        (2 + speed) * ca.sin(heading), turn, u[0] + u[1] - p[0] * ca.tanh(speed), 2 * (u[1] - u[0]) - turn
    )


def boat_model():
    problem = Problem(
        name="boat",
        states=["y", "heading", "speed", "turn"],
        inputs=["left", "right"],
        dynamics=boat_dynamics,
        parameters={"drag": 0.5},
        dt=0.1,
        horizon=15,
        delay=0.13,
        angles=["heading"],
        weights={"y": 10, "heading": 3, "speed": 1, "turn": 1, "left": 0.1, "right": 0.1},
        bounds={"y": (-2, 2), "speed": (-1, 1), "left": (-1, 1), "right": (-1, 1)},
        limits=[
            Limit({"left": 1, "right": 1}, upper=1.5, name="power"),
            Limit({"turn": 1, "speed": 1}, upper=2),
        ],
        rate_limits={"left": 4, "right": 4},
        residuals={"speed": ["speed", "left"], "turn": ["turn", "speed", "heading"]},
        map_over=["y"],
    )
    random, n = np.random.default_rng(0), 160
    z, side = random.uniform(-1.5, 1.5, (n, 6)), np.repeat([-1, 1], n // 2)
    z[:, 0] = side * np.abs(z[:, 0])
    residual = (
        0.1
        * side[:, None]
        * np.column_stack([np.sin(z[:, 2]) + z[:, 4], z[:, 3] * z[:, 2] + np.cos(z[:, 1])])
    )
    residual += 0.02 * random.normal(size=residual.shape)
    modes = np.where(side < 0, "bank", "stream")
    samples = Samples("boat", 0.1 * np.arange(n), z, residual, modes, np.arange(n), "boat")
    return update_map(fit(problem, [samples])[0], samples)[0]


class Models(dict):
    """Each is fitted when it is first asked for."""

    def __missing__(self, name):
        return self.setdefault(name, {"quad2d": quad2d_model, "boat": boat_model}[name]())


@pytest.fixture(scope="session")
def models():
    return Models()


@pytest.fixture(scope="session")
def exported(models, tmp_path_factory):
    """(name, back end) -> the folder of a compiled export."""

    @functools.cache
    def folder(name, backend="c"):
        out = tmp_path_factory.mktemp(name) / backend
        export(models[name], out, backend=backend)
        return out

    return folder


@pytest.fixture(scope="session")
def sources(models, tmp_path_factory):
    """(name, precision) -> a folder with the generated files, not compiled. The boat has a reference."""

    @functools.cache
    def folder(name, precision="single"):
        out = tmp_path_factory.mktemp(name)
        reference = Reference(np.zeros((20, 4)), np.zeros((20, 2))) if name == "boat" else None
        for path, content in generate(models[name], "c", precision, reference).files.items():
            (out / path).parent.mkdir(parents=True, exist_ok=True)
            (out / path).write_bytes(content)
        return out

    return folder


@pytest.fixture(scope="session")
def cross_tools():
    if not (shutil.which("arm-none-eabi-gcc") and shutil.which("qemu-system-arm")):
        pytest.skip("the Arm cross compiler or QEMU is missing")


@pytest.fixture(scope="session")
def rig():
    """The module rig.py, which pytest's import mode does not let a test import."""
    return SimpleNamespace(**runpy.run_path(str(Path(__file__).with_name("rig.py"))))


@pytest.fixture(scope="session")
def with_glue(rig, tmp_path_factory):
    """(problem, firmware) -> the folder of an export with a reference and that glue, not compiled."""

    @functools.cache
    def folder(name, firmware):
        out = tmp_path_factory.mktemp(name) / "out"
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("CC", "no-such-compiler")
            reference = rig.reference_for(name)
            export(rig.PROBLEMS[name], out, reference=reference, firmware=firmware, options=rig.OPTIONS[name])
        return out

    return folder
