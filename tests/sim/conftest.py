"""A small problem of a user's own, with a scenario, that the simulation's tests share."""

import casadi as ca
import pytest

from hgpmpc.codegen import Problem

CART_FILE = """
import casadi as ca
from hgpmpc.codegen import Problem
from hgpmpc.sim import Mode, ModePlant, Regions, Route, Run, Scenario

problem = Problem(
    name="cart", states=["p", "v"], inputs=["a"], dynamics=lambda x, u: ca.vertcat(x[1], u[0]),
    dt=0.1, horizon=10, weights={"p": 50, "v": 1, "a": 0.01}, bounds={"p": (-0.5, 4.5), "a": (-6, 6)},
    residuals={"v": ["v"]}, map_over=["p"],
)
modes = {
    "<b>mud</b> $x^$": Mode({"v": lambda z: -2 - 0.5 * z["v"]}, {"v": 0.05}),
    "slope": Mode({"v": 2.0}, {"v": 0.05}),
}
track = ModePlant(problem, modes, Regions("slope", [("<b>mud</b> $x^$", {"p": (2, 9)})]))
there_and_back = Route({"p": [0, 4, 0]}, duration=6)
scenario = Scenario(
    training=[Run(there_and_back, ModePlant(problem, modes, m), name=m, dither={"a": 1}) for m in modes],
    runs=[Run(there_and_back, track, survey=True), Run(there_and_back, track, name="../<script>lap")],
)
"""


@pytest.fixture
def cart():
    """A double integrator, whose every answer has a closed form."""
    return Problem(
        name="cart",
        states=["p", "v"],
        inputs=["a"],
        dynamics=lambda x, u: ca.vertcat(x[1], u[0]),
        integrator="euler",
        dt=0.1,
        horizon=10,
        weights={"p": 10, "v": 1, "a": 0.1},
        bounds={"p": (-1, 5), "a": (-2, 2)},
        residuals={"v": ["v"]},
        map_over=["p"],
    )


@pytest.fixture(scope="session")
def cart_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("cart") / "problem.py"
    path.write_text(CART_FILE)
    return path
