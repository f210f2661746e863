from types import SimpleNamespace

import numpy as np
import pytest

from hgpmpc.codegen.fitting import fit
from hgpmpc.codegen.gp.samples import Samples
from hgpmpc.sim.controllers import Region
from hgpmpc.sim.examples.planar import problem as example
from hgpmpc.sim.plants.modes import true_map


@pytest.fixture(scope="session")
def planar():
    """The `planar` example with GPs fitted to samples of its true modes, and its true map in both forms."""
    problem, rng, count = example.problem.replace(horizon=10), np.random.default_rng(0), 60
    samples = []
    for name, mode in example.modes.items():
        z = np.zeros((count, 4))
        z[:, 1] = rng.uniform(-1, 5, count)
        residual = mode.residual["x1"]({"x2": z[:, 1]}) + rng.normal(0, mode.noise["x1"], count)
        order = np.arange(count)
        samples.append(Samples(name, order * 1.0, z, residual[:, None], np.full(count, name), order, name))
    model, _ = fit(problem, samples)
    regions = [
        Region.box("red", [-np.inf, -np.inf], [1, np.inf]),
        Region.box("green", [1, 2], [np.inf, np.inf]),
        # Blue is cut along a slant, so that one mode has two regions and a region is no box.
        Region("blue", [[-1, 0], [0, 1], [1, -1]], [-1, 2, -0.8]),
        Region("blue", [[-1, 0], [0, 1], [-1, 1]], [-1, 2, 0.8]),
    ]
    return SimpleNamespace(
        example=example,
        problem=problem,
        model=model,
        regions=regions,
        map=true_map(problem, example.regions, model.modes),
    )
