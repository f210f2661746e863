from types import SimpleNamespace

import numpy as np
import pytest

from hgpmpc.codegen.export import export
from hgpmpc.codegen.fitting import fit
from hgpmpc.codegen.gp.samples import Samples
from hgpmpc.sim.examples.quad2d import problem as example
from hgpmpc.sim.plants.modes import true_map


@pytest.fixture(scope="session")
def quad2d():
    """The `quad2d` example, with GPs fitted to samples of its true modes."""
    problem, random, count = example.problem, np.random.default_rng(0), 70
    samples = []
    for name, mode in example.modes.items():
        z, order = np.zeros((count, 8)), np.arange(count)
        z[:, 5] = random.uniform(-5, 5, count)
        residual = random.normal(mode.residual["x"]({"omega": z[:, 5]}), mode.noise["x"])
        samples.append(Samples(name, order * 1.0, z, residual[:, None], np.full(count, name), order, name))
    model, _ = fit(problem, samples)
    return SimpleNamespace(
        problem=problem,
        model=model,
        plant=example.before,
        reference=example.scenario.runs[1].resolve(problem),
        map=true_map(problem, example.before.where, model.modes),
    )


@pytest.fixture(scope="session")
def c_export(quad2d, tmp_path_factory):
    return export(quad2d.model, tmp_path_factory.mktemp("c"), reference=quad2d.reference).folder


@pytest.fixture(scope="session")
def acados_export(quad2d, tmp_path_factory, hgpmpc):
    """Made by the command, with the real acados, then moved to a path with a space."""
    folder = tmp_path_factory.mktemp("acados")
    quad2d.model.save(folder / "model")
    hgpmpc("export", folder / "model", "-o", folder / "first", "--backend", "acados")
    return (folder / "first").rename(folder / "moved here")
