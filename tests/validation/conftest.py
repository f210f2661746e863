import shutil
from types import SimpleNamespace

import pytest

from hgpmpc.codegen.export import export
from hgpmpc.codegen.fitting import fit
from hgpmpc.codegen.mapping import update_map
from hgpmpc.codegen.reference import write_reference
from hgpmpc.sim.examples import example_file
from hgpmpc.sim.examples.planar import problem as example
from hgpmpc.sim.scenario.logs import pilot_run, training_flights
from hgpmpc.sim.study import flight_samples


@pytest.fixture(scope="session")
def exported(tmp_path_factory):
    """`planar` with a short horizon: fitted, mapped, and exported with its boundary compiled in."""
    folder, problem = tmp_path_factory.mktemp("validate"), example.problem.replace(horizon=10)
    flights = training_flights(problem, example.scenario)
    unmapped, _ = fit(
        problem, [flight_samples(flight, name, labelled=True) for name, flight in flights.items()]
    )
    survey, *_, boundary = example.scenario.runs
    model, _ = update_map(unmapped, flight_samples(pilot_run(problem, survey, 0), "survey"))
    reference = boundary.resolve(problem)
    write_reference(folder / "boundary.csv", problem, reference)
    export(model, folder / "out", reference=reference)
    return SimpleNamespace(
        out=folder / "out",
        model=model,
        unmapped=unmapped,
        plant=example.plant,
        scenario=example_file("planar"),
        reference=reference,
        reference_file=folder / "boundary.csv",
    )


@pytest.fixture
def out(exported, tmp_path):
    """A copy of the export that a test may damage."""
    return shutil.copytree(exported.out, tmp_path / "out")
