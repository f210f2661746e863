"""Ordinary ways to write a model, or to name it, that are easily got wrong."""

import subprocess
from pathlib import Path

import casadi as ca
import numpy as np
import pytest

from hgpmpc.codegen import Problem
from hgpmpc.codegen.export.sources import generate
from hgpmpc.codegen.model import Model
from hgpmpc.codegen.problem.residual import sensitivities

OUTFLOWS = [
    lambda h: ca.sqrt(ca.fmax(h, 0)),
    lambda h: ca.sqrt(2 * 9.81 * ca.fmax(0, h)) / 4,
    lambda h: ca.sign(h) * ca.sqrt(ca.fabs(h)),
    lambda h: ca.fmax(h, 0) ** 0.7,
]


def tanks(outflow, name="tanks"):
    return Problem(
        name=name,
        states=["upper", "lower"],
        inputs=["pump"],
        dynamics=lambda x, u: ca.vertcat(u[0] - outflow(x[0]), outflow(x[0]) - outflow(x[1])),
        integrator="euler",
        dt=0.5,
        horizon=10,
        weights={"upper": 1, "lower": 10, "pump": 1},
        trim={"upper": 1, "lower": 1, "pump": 1},
    )


@pytest.mark.parametrize("outflow", OUTFLOWS)
def test_an_empty_tank_has_a_derivative(outflow):
    step = sensitivities(tanks(outflow))
    assert (step([0, 0], 0, [], [])[1].full() == np.eye(2)).all()
    for level in (-0.01, 0.3):
        after, A = (values.full() for values in step([level, 1], 0, [], [])[:2])
        assert after[0, 0] == pytest.approx(level - 0.5 * float(outflow(level)))
        slope = float(outflow(level + 1e-7) - outflow(level - 1e-7)) / 2e-7
        assert A[0, 0] == pytest.approx(1 - 0.5 * slope, rel=1e-6)


@pytest.mark.parametrize("name", ["batch", "search", "map"])
def test_a_problem_may_be_named_like_a_private_type(name, tmp_path):
    files = generate(Model.nominal(tanks(OUTFLOWS[0], name)), "c", "single", None).files
    for path, content in files.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_bytes(content)
    sources = [path for path in files if Path(path).suffix == ".c"]
    subprocess.run(
        ["cc", "-std=c99", "-Werror", "-fsyntax-only", "-Iinclude", *sources], cwd=tmp_path, check=True
    )
