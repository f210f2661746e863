"""quad2d on the samples and references of the paper's authors."""

from dataclasses import replace

import numpy as np
import pytest

from hgpmpc.codegen.export import export
from hgpmpc.codegen.fitting import fit
from hgpmpc.codegen.gp.samples import read_samples
from hgpmpc.codegen.reference import read_reference
from hgpmpc.sim import Scenario
from hgpmpc.sim.examples import example_file
from hgpmpc.sim.scenario import load_scenario
from hgpmpc.sim.study.choice import Choice
from hgpmpc.sim.study.setup import Setup, fly_setup


@pytest.mark.parametrize("example", ["quad2d", "planar"])
def test_the_examples_modes_are_those_that_gave_the_authors_samples(shared, example):
    problem, scenario = load_scenario(example_file(example))
    samples = read_samples(problem, shared / f"data/paper/{example}-residuals.csv")
    (rate,), scores = problem.rates, []
    for z, residual, name in zip(samples.z, samples.residual[:, 0], samples.modes, strict=True):
        mode = scenario.runs[0].plant.modes[name]
        scores.append(
            (residual - mode.residual[rate](dict(zip(problem.variables, z, strict=True)))) / mode.noise[rate]
        )
    assert abs(np.mean(scores)) < 0.2
    assert np.std(scores) == pytest.approx(1, abs=0.15)


def test_the_study_costs_what_is_published(shared, tmp_path):
    problem, scenario = load_scenario(example_file("quad2d"))
    data = shared / "data/paper"
    model, _ = fit(problem, [read_samples(problem, data / "quad2d-residuals.csv")])
    export(model, tmp_path / "out")
    survey, figure8 = (read_reference(data / f"quad2d-{name}.csv", problem) for name in ("survey", "figure8"))
    runs = [
        replace(run, reference=survey, steps=100)
        if run.survey
        else replace(run, reference=figure8, steps=160)
        for run in scenario.runs
    ]
    flown = [
        fly_setup(Setup(model, tmp_path / "out", Scenario(runs)), Choice(), seed).runs for seed in range(3)
    ]
    costs = np.mean([[result.flight.cost for result in study[1:]] for study in flown], axis=0)
    # The means in docs/study.md, and about three standard errors of a mean over three seeds.
    np.testing.assert_array_less(costs, [47, 31.5, 45, 42, 40])
    assert np.mean([study[2].nominal.cost for study in flown]) == pytest.approx(216, rel=0.06)
