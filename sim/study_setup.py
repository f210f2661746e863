"""What `sim` flies: the model, the scenario and the controller, gathered from the user's files."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from ..codegen.export import export
from ..codegen.fitting import fit
from ..codegen.model import Model
from ..codegen.problem import Problem
from ..codegen.reference import read_reference
from ..codegen.settings import ControllerSettings
from ..runtime.controller import Controller
from ..runtime.errors import InputError
from .loop import Flight
from .plant import ModelPlant
from .scenario import Run, Scenario, load_scenario
from .scenario_logs import training_flights
from .study import Maps, Progress, RunResult, flight_samples, fly_study

GENERATED = "generated"
FIXED_AT_EXPORT = ("feedback", "gp_tolerance")


@dataclass(frozen=True)
class Choice:
    """Which controller flies, and with which map."""

    kind: str = GENERATED
    maps: Maps = "learn"
    settings: Mapping[str, Any] = field(default_factory=dict)
    """Run-time settings of the generated controller."""
    fallback: bool = False
    target: str | None = None
    minlp_horizon: int | None = None
    minlp_time_limit: float = 30.0
    shrink_inside: bool = False

    def __post_init__(self) -> None:
        from .controllers import KINDS

        _one_of("--controller", self.kind, (GENERATED, *KINDS))
        _one_of("--map", self.maps, ("learn", "keep", "true"))
        if self.target is not None:
            from .cortex import TARGETS

            _one_of("--target", self.target, TARGETS)
            if self.maps != "keep":
                raise InputError("--target runs the map that is compiled in, so it needs --map keep.")
        if self.kind != GENERATED and (self.target or self.fallback or self.settings.keys() - {"shrink"}):
            raise InputError(
                "--target, --fallback and every setting but shrink need the generated controller, "
                f"not --controller {self.kind}."
            )
        if self.shrink_inside and self.kind != "minlp":
            raise InputError("--shrink-inside needs --controller minlp.")
        for name in self.settings:
            _one_of("--set", name, tuple(run_time_settings(ControllerSettings())))
        ControllerSettings(**self.settings)

    def describe(self) -> str:
        """A phrase for the report's heading."""
        parts = [f"{self.kind} controller", *(f"{name}={value}" for name, value in self.settings.items())]
        parts += [f"on an emulated {self.target}"] if self.target else []
        parts += ["with the MINLP as its fallback"] if self.fallback else []
        maps = {"learn": "map updated after each run", "keep": "map kept as it is", "true": "true map"}
        return ", ".join([*parts, maps[self.maps]])


@dataclass(frozen=True, eq=False)
class Setup:
    """A model, its export, and the runs to fly."""

    model: Model
    export: Path
    scenario: Scenario
    training: Mapping[str, Flight] | None = None
    """The logs that the model was fitted on, if that happened here."""
    warnings: tuple[str, ...] = ()


def run_time_settings(settings: ControllerSettings) -> dict[str, Any]:
    """The settings that `Controller.configure` takes."""
    return {name: value for name, value in asdict(settings).items() if name not in FIXED_AT_EXPORT}


def parse_settings(assignments: list[str]) -> dict[str, Any]:
    """Settings from NAME=VALUE words. The word `paper` stands for the paper's Exo-NLP."""
    settings: dict[str, Any] = {}
    for assignment in assignments:
        if assignment == "paper":
            default, paper = asdict(ControllerSettings()), run_time_settings(ControllerSettings.paper())
            settings |= {n: v for n, v in paper.items() if isinstance(v, bool) or v != default[n]}
            continue
        name, _, text = assignment.partition("=")
        try:
            settings[name.strip()] = json.loads(text.lower())
        except ValueError:
            raise InputError(f"--set {assignment}: write NAME=VALUE with true, false or a number.") from None
    return settings


def prepare(
    source: Path, scenario_file: Path | None, reference: Path | None, scratch: Path, progress: Progress
) -> Setup:
    """Load an export, or export a model, or fit and export a problem file. New exports go into `scratch`."""
    if not source.exists():
        raise InputError(f"{source}: there is no such export folder, model folder or problem file.")
    exported = (source / "manifest.json").is_file()
    training, warnings = None, []
    if source.is_dir():
        model = Model.load(source / "model" if exported else source)
        scenario = None
        if scenario_file is not None:
            problem, scenario = load_scenario(scenario_file)
            warnings += _compare(problem, model.problem, scenario_file, source)
    elif scenario_file is None:
        problem, scenario = load_scenario(source)
        model, training, warnings = _fitted(problem, scenario, source, progress)
    else:
        raise InputError(f"{source} is a file. With --scenario, give an export folder or a model folder.")

    if reference is not None:
        plant = ModelPlant(model)
        plant = scenario.runs[-1].plant if scenario else plant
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
    return Setup(model, source if exported else scratch, scenario, training, tuple(warnings))


def _fitted(
    problem: Problem, scenario: Scenario, source: Path, progress: Progress
) -> tuple[Model, dict[str, Flight], list[str]]:
    if not problem.rates:
        return Model.nominal(problem), {}, []
    if not scenario.training:
        raise InputError(
            f"{source}: the scenario has no training runs to fit on. "
            f"Fit a model from logs, then run `hgpmpc sim MODEL --scenario {source}`."
        )
    progress("Flying the training runs", 0, 0)
    flights = training_flights(problem, scenario)
    samples = [flight_samples(flight, name, labelled=True) for name, flight in flights.items()]
    model, report = fit(
        problem, samples, progress=lambda done, total: progress("Fitting the GPs", done, total)
    )
    return model, flights, list(report.warnings)


def _compare(written: Problem, fitted: Problem, file: Path, source: Path) -> list[str]:
    ours, theirs = (json.loads(json.dumps(problem.to_json())) for problem in (written, fitted))
    for key in ("states", "inputs", "dt"):
        if ours[key] != theirs[key]:
            raise InputError(f"{file} has {key} = {ours[key]}, but {source} was made for {theirs[key]}.")
    changed = [key for key in ours if ours[key] != theirs[key]]
    if not changed:
        return []
    return [
        f"{file} differs from {source} in {', '.join(changed)}. The controller and the scores use {source}."
    ]


@contextmanager
def open_controller(choice: Choice, model: Model, folder: Path) -> Iterator[Any]:
    """The chosen controller, closed on the way out."""
    from . import controllers

    minlp: dict[str, Any] = {"horizon": choice.minlp_horizon, "time_limit": choice.minlp_time_limit}
    with ExitStack() as stack:
        controller: Any
        if choice.kind != GENERATED:
            options = {**minlp, "shrink_inside": choice.shrink_inside} if choice.kind == "minlp" else {}
            controller = controllers.make_controller(choice.kind, model, **choice.settings, **options)
            stack.callback(controller.close)
        else:
            if choice.target:
                from .cortex import EmulatedController

                controller = stack.enter_context(EmulatedController(folder, choice.target))
            else:
                controller = Controller.load(folder)
            if choice.settings:
                controller.configure(**choice.settings)
            if choice.fallback:
                controller = controllers.with_fallback(controller, model, **minlp)
                stack.callback(controller.close)
        yield controller


def nominal_controller(folder: Path) -> Controller:
    """The export's controller with nothing learnt."""
    controller = Controller.load(folder)
    controller.configure(learnt=False)
    return controller


def fly_setup(
    setup: Setup, choice: Choice, seed: int, progress: Progress | None = None
) -> tuple[list[RunResult], Any]:
    """One seed's study, and the emulated target's report if there is one. With `progress`, in detail."""
    with open_controller(choice, setup.model, setup.export) as controller:
        results = fly_study(
            setup.model,
            setup.scenario,
            controller,
            nominal_controller(setup.export),
            seed,
            maps=choice.maps,
            detail=progress is not None,
            progress=progress,
        )
        return results, controller.report() if choice.target else None


def _one_of(flag: str, value: str, allowed: tuple[str, ...]) -> None:
    if value not in allowed:
        raise InputError(f"{flag} takes {', '.join(allowed)}; not {value!r}.")
