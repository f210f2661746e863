"""What `sim` flies: the model, the scenario and the controller, gathered from the user's files."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from ...codegen.export import export
from ...codegen.export.sources import holds_reference
from ...codegen.fitting import fit
from ...codegen.model import Model
from ...codegen.problem import Problem
from ...codegen.reference import read_reference
from ...runtime.errors import InputError
from ...runtime.manifest import MAP_FILE, Manifest
from ..cortex.controller import TargetReport
from ..plants.modes import ModelPlant, Plant
from ..scenario import Run, Scenario, compare_problems, load_scenario
from ..scenario.flight import Flight
from ..scenario.logs import training_flights
from .choice import Choice, nominal_controller, open_controller
from .runs import Progress, RunResult, flight_samples, fly_study
from .unlabelled import Found, find_modes

LEAST_REGION_MATCH = 0.98


@dataclass(frozen=True, eq=False)
class Setup:
    """A model, its export, and the runs to fly."""

    model: Model
    export: Path
    scenario: Scenario
    training: Mapping[str, Flight] | None = None
    """The logs that the model was fitted on, if that happened here."""
    warnings: tuple[str, ...] = ()
    found: Found | None = None
    """The modes, if they were found in those logs without labels."""


@dataclass(frozen=True, eq=False)
class Flown:
    """One seed's study."""

    runs: list[RunResult]
    target: TargetReport | None
    warnings: tuple[str, ...]


def prepare(
    source: Path,
    scenario_file: Path | None,
    reference: Path | None,
    scratch: Path,
    progress: Progress,
    modes: int | str | None = None,
) -> Setup:
    """Load an export, or export a model, or fit and export a problem file. New exports go into `scratch`.

    With `modes`, "auto" or a count, the fit is not told the training runs' true modes.
    """
    if not source.exists():
        raise InputError(f"{source}: there is no such export folder, model folder or problem file.")
    exported = (source / "manifest.json").is_file()
    training, found, warnings = None, None, []
    if source.is_dir():
        if modes is not None:
            raise InputError(f"{source} is fitted already. --modes needs a problem file with training runs.")
        model = Model.load(source / "model" if exported else source)
        if exported and (swapped := swapped_files(source)):
            warnings.append(
                f"{source}: {', '.join(swapped)} changed after the export. Only --map keep flies {MAP_FILE}; "
                "--map learn, the map's accuracy and the report's maps use the model's."
            )
        scenario = None
        if scenario_file is not None:
            problem, scenario = load_scenario(scenario_file)
            warnings += compare_problems(problem, model.problem, scenario_file, source)
    elif scenario_file is None:
        problem, scenario = load_scenario(source)
        model, training, found, warnings = _fitted(problem, scenario, source, modes, progress)
    else:
        raise InputError(f"{source} is a file. With --scenario, give an export folder or a model folder.")

    if reference is not None:
        plant: Plant = scenario.runs[-1].plant if scenario else ModelPlant(model)
        scenario = Scenario([Run(read_reference(reference, model.problem), plant, name=reference.stem)])
    if scenario is None:
        raise InputError(
            "There is nothing to fly. Give --scenario with a file that defines `scenario`, "
            "or --reference with a CSV file to fly against the model's own GPs and map."
        )
    progress("Planning the references", 0, 0)
    scenario = Scenario([replace(run, reference=run.resolve(model.problem)) for run in scenario.runs])
    if not exported:
        progress("Exporting and compiling", 0, 0)
        warnings += export(model, scratch).warnings
    return Setup(model, source if exported else scratch, scenario, training, tuple(warnings), found)


def swapped_files(folder: Path) -> dict[str, bytes]:
    """An export's map and model, where they are not as exported. Changed code is refused on loading."""
    manifest, changed = Manifest.load(folder), {}
    for name in manifest.files:
        if (name == MAP_FILE or name.startswith("model/")) and (folder / name).is_file():
            content = (folder / name).read_bytes()
            if not manifest.matches(name, content):
                changed[name] = content
    return changed


def _fitted(
    problem: Problem, scenario: Scenario, source: Path, modes: int | str | None, progress: Progress
) -> tuple[Model, dict[str, Flight], Found | None, list[str]]:
    if not problem.rates:
        return Model.nominal(problem), {}, None, []
    if not scenario.training:
        raise InputError(
            f"{source}: the scenario has no training runs to fit on. "
            f"Fit a model from logs, then run `hgpmpc sim MODEL --scenario {source}`."
        )
    progress("Flying the training runs", 0, 0)
    flights = training_flights(problem, scenario)
    found, named = None, [all(flight.modes) for flight in flights.values()]
    if modes is not None:
        progress("Finding the modes", 0, 0)
        found = find_modes(problem, flights, modes)
        samples = list(found.discovery.samples)
    elif any(named) and not all(named):
        raise InputError(
            f"The plant of training run {named.index(False) + 1} must name its true mode in an attribute "
            "`mode`, as the others do. Or pass --modes auto."
        )
    else:
        samples = [flight_samples(flight, name, labelled=all(named)) for name, flight in flights.items()]
    model, report = fit(
        problem, samples, progress=lambda done, total: progress("Fitting the GPs", done, total)
    )
    return model, flights, found, [*(found.discovery.warnings if found else ()), *report.warnings]


def check_track(setup: Setup) -> None:
    """`track` ignores the reference that it is scored on, so the two must be one and the same."""
    manifest = Manifest.load(setup.export)
    references = [run.resolve(setup.model.problem) for run in setup.scenario.runs]
    if not manifest.track_length or any(
        not holds_reference(manifest, setup.model, reference) for reference in dict.fromkeys(references)
    ):
        raise InputError(
            "--track needs an export made by this version with --reference, and that same --reference here."
        )


def fly_setup(setup: Setup, choice: Choice, seed: int, progress: Progress | None = None) -> Flown:
    """Fly one seed. With `progress`, also record the details that the report draws."""
    with open_controller(choice, setup.model, setup.export) as controller:
        runs = fly_study(
            setup.model,
            setup.scenario,
            controller,
            nominal_controller(setup.export),
            seed,
            maps=choice.maps,
            detail=progress is not None,
            progress=progress,
        )
        match = getattr(controller, "region_match", 1.0)
        warnings = [f"The MINLP's boxes agree with only {match:.0%} of the map."] * (
            match < LEAST_REGION_MATCH
        )
        return Flown(runs, controller.report() if choice.target else None, tuple(warnings))
