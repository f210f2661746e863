"""A cart with two modes, exported once, for the tests of the onboard loop."""

import numpy as np
import pytest

from hgpmpc.codegen import Problem
from hgpmpc.codegen.export import export
from hgpmpc.codegen.fitting import fit
from hgpmpc.codegen.gp.samples import Samples


@pytest.fixture(scope="session")
def cart(tmp_path_factory):
    """The folder of an export: x'' = a, plus 1 downhill and minus 1 uphill."""
    problem = Problem(
        name="cart",
        states=["x", "v"],
        inputs=["a"],
        dynamics=lambda x, u: [x[1], u[0]],
        integrator="euler",
        dt=0.02,
        horizon=25,
        weights={"x": 100, "v": 1, "a": 0.01},
        bounds={"x": (-2, 2), "a": (-8, 8)},
        residuals={"v": ["v"]},
        map_over=["x"],
    )
    random, n = np.random.default_rng(0), 120
    modes = np.repeat(["downhill", "uphill"], n // 2)
    residual = np.where(modes == "uphill", -1, 1) + 0.1 * random.normal(size=n)
    z = random.uniform(-3, 3, (n, 3))
    model, _ = fit(
        problem, [Samples("cart", np.arange(n), z, residual[:, None], modes, np.arange(n), "cart")]
    )
    folder = tmp_path_factory.mktemp("cart") / "controller"
    export(model, folder)
    return folder
