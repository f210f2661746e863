"""The whole of `hgpmpc sim`: prepare, fly every seed, and write the results."""

from __future__ import annotations

import hashlib
import json
import sys
import tempfile
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from ...codegen.export import export
from ...runtime.errors import InputError
from ...runtime.files import replace_folder
from ...runtime.manifest import MANIFEST
from ..campaign import run_campaign, seeded, sent_whole
from ..cortex.controller import TargetReport
from ..scenario import neighbours
from ..scenario.logs import file_name, folder_files
from ..study import Progress, RunResult
from ..study.choice import Choice
from ..study.results import RunFigures, over_seeds
from ..study.setup import Setup, check_track, fly_setup, prepare, swapped_files
from . import render_report

FORMAT = "hgpmpc sim results"
VERSION = 1
INDEX = "results.json"
REPORT = "report.html"
LOGS = "logs"
LEARNT = "learnt-model"
CONTROLLER = "controller"


@dataclass(frozen=True)
class Seeds:
    """Which seeds to fly, and where."""

    first: int = 0
    count: int = 1
    workers: int = 1
    scheduler: str | None = None
    resume: Path | None = None


@dataclass(frozen=True)
class Outcome:
    """What `sim` found, and where it put things."""

    runs: list[RunFigures]
    seeds: int
    report: Path
    logs: list[Path]
    model: Path | None
    controller: Path | None
    target: TargetReport | None
    warnings: tuple[str, ...]
    notes: tuple[str, ...] = ()


def simulate(
    source: Path,
    out: Path,
    choice: Choice,
    seeds: Seeds,
    progress: Progress,
    scenario: Path | None = None,
    reference: Path | None = None,
    modes: int | str | None = None,
) -> Outcome:
    """Fly the scenario. The logs and the report's pictures show the first seed; the figures cover all."""
    owned = _owned_files(out)
    with tempfile.TemporaryDirectory(prefix="hgpmpc-sim-") as temporary:
        scratch = Path(temporary)
        setup = prepare(source, scenario, reference, scratch / "flown", progress, modes)
        if choice.track:
            check_track(setup)
        others = _other_seeds(setup, choice, seeds, scenario or source, reference, progress)
        with seeded(seeds.first):
            flown = fly_setup(setup, choice, seeds.first, progress)
        results, target = flown.runs, flown.target
        summaries = [[result.summary() for result in results], *others]
        logs = _write_files(scratch / "results", setup, results, choice, progress)
        files = folder_files(scratch / "results")

    figures = over_seeds(summaries)
    warnings = (*setup.warnings, *flown.warnings, *_warnings(figures))
    progress("Drawing the report", 0, 0)
    facts = target.rows() if target else []
    files[REPORT] = render_report(
        results, figures, len(summaries), choice.describe(), warnings, facts, setup.found
    ).encode()
    index = {
        "format": FORMAT,
        "version": VERSION,
        "controller": asdict(choice),
        "seeds": [{"seed": seeds.first + i, "runs": runs} for i, runs in enumerate(summaries)],
        "files": sorted(files),
    }
    # A diverged run's cost is infinite, which strict JSON writes as null.
    strict = json.loads(json.dumps(index), parse_constant=lambda _: None)
    files[INDEX] = (json.dumps(strict, indent=1) + "\n").encode()
    for name in files.keys() - {*owned, INDEX}:
        _refuse_to_overwrite(out / name)
    replace_folder(out, files, owned)

    def written(folder: str) -> Path | None:
        return out / folder if any(name.startswith(f"{folder}/") for name in files) else None

    paths = [out / name for name in logs]
    return Outcome(
        figures,
        seeds.count,
        out / REPORT,
        paths,
        written(LEARNT),
        written(CONTROLLER),
        target,
        warnings,
        (str(setup.found),) if setup.found else (),
    )


def _write_files(
    folder: Path, setup: Setup, results: list[RunResult], choice: Choice, progress: Progress
) -> list[str]:
    """Write all but the report and the index. Return the names of the runs' logs, in order."""
    logs = []
    for index, result in enumerate(results, start=1):
        logs.append(
            f"{LOGS}/run-{index:0{len(str(len(results)))}}-{file_name(result.run.name)}".rstrip("-") + ".csv"
        )
        result.flight.write_log(folder / logs[-1])
    for name, flight in (setup.training or {}).items():
        flight.write_log(folder / LOGS / "training" / f"{name}.csv", labelled=setup.found is None)
    learnt = results[-1].model
    if learnt is not setup.model or setup.training:
        learnt.save(folder / LEARNT)
    if setup.training is not None:
        progress("Exporting with the last map", 0, 0)
        export(learnt, folder / CONTROLLER)
    return logs


def _other_seeds(
    setup: Setup, choice: Choice, seeds: Seeds, file: Path, reference: Path | None, progress: Progress
) -> list[list[dict[str, Any]]]:
    """Fly all seeds but the first. `file` defines the scenario, if it is a file."""
    if seeds.count == 1:
        return []
    modules = neighbours(file) if file.is_file() else []
    importable = file.resolve().parent in {Path(entry).resolve() for entry in sys.path}
    inputs = [file, reference, *(Path(str(module.__file__)) for module in modules)]
    with sent_whole([] if importable else modules):
        return run_campaign(
            partial(_fly_seed, replace(setup, training=None), folder_files(setup.export), choice),
            range(seeds.first + 1, seeds.first + seeds.count),
            seeds.resume,
            seeds.workers,
            seeds.scheduler,
            settings=_identity(setup, choice, inputs),
            progress=partial(progress, f"Flying {seeds.count - 1} further seeds"),
        )


def _fly_seed(setup: Setup, exported: dict[str, bytes], choice: Choice, seed: int) -> list[dict[str, Any]]:
    """A worker may be on another machine, so it gets the export's files and not their path."""
    with tempfile.TemporaryDirectory(prefix="hgpmpc-seed-") as temporary:
        folder = Path(temporary) / "export"
        replace_folder(folder, exported)
        results = fly_setup(replace(setup, export=folder), choice, seed).runs
    return [result.summary() for result in results]


def _identity(setup: Setup, choice: Choice, inputs: list[Path | None]) -> dict[str, Any]:
    """What the results depend on, so that a campaign is not resumed with something else."""

    def digest(*contents: bytes) -> str:
        return hashlib.sha256(b"".join(contents)).hexdigest()

    references = [run.resolve(setup.model.problem) for run in setup.scenario.runs]
    return {
        "controller": asdict(choice),
        "export": digest((setup.export / MANIFEST).read_bytes(), *swapped_files(setup.export).values()),
        "scenario": digest(*(path.read_bytes() for path in inputs if path and path.is_file())),
        "references": digest(*(array.tobytes() for one in references for array in (one.x, one.u))),
    }


def _warnings(figures: list[RunFigures]) -> list[str]:
    diverged = [
        f"Run {run.run} diverged in {run.diverged_seeds} seed(s), and was ended early."
        for run in figures
        if run.diverged_seeds
    ]
    return diverged + [
        f"Run {run.run} had no solved step, so its figures say nothing about the controller."
        for run in figures
        if run.unsolved_steps == run.steps
    ]


def _owned_files(out: Path) -> list[str]:
    """The files of earlier results in `out`, which new ones replace."""
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file, but the results need a folder.")
    try:
        index = json.loads((out / INDEX).read_bytes())
        if index["format"] == FORMAT and all(isinstance(name, str) for name in index["files"]):
            return list(index["files"])
    except (OSError, ValueError, TypeError, KeyError):
        pass
    for name in (INDEX, REPORT):
        _refuse_to_overwrite(out / name)
    return []


def _refuse_to_overwrite(path: Path) -> None:
    if path.exists():
        raise InputError(f"{path} is not from an earlier simulation, and would be lost. Choose another -o.")
