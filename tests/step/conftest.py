"""Models with known modes, and their exports."""

import shlex

import numpy as np
import pytest

from hgpmpc.codegen.export import export
from hgpmpc.codegen.fitting import fit
from hgpmpc.codegen.gp.samples import Samples
from hgpmpc.runtime import Controller
from hgpmpc.runtime.library import find_compiler


@pytest.fixture(scope="session")
def model_of():
    """Fit `modes`, each a function from rows of signals to residuals, on samples within `centre ± reach`."""

    def make(problem, modes, noise, centre=0.0, reach=2.0, count=80):
        rng, samples, steps = np.random.default_rng(0), [], np.arange(count)
        for name, residual in modes.items():
            z = problem.extend(centre + reach * rng.uniform(-1, 1, (count, len(problem.variables))))
            values = residual(z) + noise * rng.standard_normal((count, len(problem.rates)))
            samples.append(Samples(name, steps * problem.dt, z, values, np.full(count, name), steps, name))
        return fit(problem, samples)[0]

    return make


@pytest.fixture(scope="session")
def controller_of(tmp_path_factory):
    """Export a model and load it. It is compiled without optimisation, which is several times quicker."""
    compiler = shlex.join(find_compiler() or ["cc"])

    def make(model, precision="double", flags=""):
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("CC", shlex.join(["sh", "-c", f'exec {compiler} "$@" -O0 {flags}', "cc"]))
            return Controller.load(
                export(model, tmp_path_factory.mktemp("export"), precision=precision).folder
            )

    return make
