"""`hgpmpc init`: an example's files, the data to go on with, and the commands that come next."""

from __future__ import annotations

import os
import shlex
import tempfile
from dataclasses import dataclass
from pathlib import Path

from ...codegen.logs.sources import run_files, split_label
from ...codegen.problem import Problem
from ...codegen.problem.file import run_file
from ...codegen.reference import write_reference
from ...runtime.errors import InputError
from ...runtime.files import replace_folder
from ..scenario import Scenario
from ..scenario.logs import folder_files, pilot_run, run_seed, training_flights
from . import description, example_file
from .from_log import draft_problem, problem_text


@dataclass(frozen=True)
class Starter:
    """The files written, and the commands to run next from inside the folder."""

    folder: Path
    files: list[str]
    commands: list[str]
    needs_logs: bool
    findings: tuple[str, ...] = ()  # what was measured in a log
    warnings: tuple[str, ...] = ()


def write_starter(example: str, folder: Path) -> Starter:
    """Copy an example. For one with a scenario, add training logs, a survey log and a reference."""
    source = example_file(example)
    files = {
        name: content
        for name, content in folder_files(source.parent).items()
        if "__pycache__" not in name and name != "__init__.py"
    }
    _refuse_to_overwrite(folder, files)
    names = run_file(source)
    if isinstance(names.get("scenario"), Scenario):
        with tempfile.TemporaryDirectory() as scratch:
            commands = _write_data(names["problem"], names["scenario"], Path(scratch))
            files |= folder_files(Path(scratch))
    else:  # an example for real logs lists its commands in its docstring
        lines = (line.strip() for line in description(source).replace("\\\n", "").splitlines())
        commands = [line for line in lines if line.startswith("hgpmpc ")]
    _refuse_to_overwrite(folder, files)
    replace_folder(folder, files)
    return Starter(folder, sorted(files), commands, needs_logs=not any(n.startswith("logs/") for n in files))


def write_starter_from(log: str, folder: Path) -> Starter:
    """Write a problem file that fits this log."""
    label, source = split_label(log)
    draft = draft_problem(source)
    files = {"problem.py": problem_text(draft).encode()}
    _refuse_to_overwrite(folder, files)
    replace_folder(folder, files)
    run = (f"{label}=" if label else "") + "+".join(map(os.path.abspath, run_files(source)))
    commands = [f"hgpmpc fit problem.py {shlex.quote(run)} -o model", "hgpmpc export model -o controller"]
    return Starter(folder, sorted(files), commands, False, tuple(draft.findings), tuple(draft.warnings))


def _write_data(problem: Problem, scenario: Scenario, folder: Path) -> list[str]:
    commands = []
    logs = {f"logs/{name}.csv": flight for name, flight in training_flights(problem, scenario).items()}
    for name, flight in logs.items():
        flight.write_log(folder / name, labelled=True)
    commands.append(f"hgpmpc fit problem.py {' '.join(logs) or 'LOG...'} -o model")
    if problem.map_over:
        survey = next((run for run in scenario.runs if run.survey), scenario.runs[0])
        pilot_run(problem, survey, run_seed(0, 0)).write_log(folder / "survey.csv")
        commands.append("hgpmpc map model survey.csv")
    task = next((run for run in scenario.runs if not run.survey), scenario.runs[0])
    write_reference(folder / "reference.csv", problem, task.resolve(problem))
    return [*commands, "hgpmpc export model -o controller", "hgpmpc sim controller --scenario problem.py"]


def _refuse_to_overwrite(folder: Path, files: dict[str, bytes]) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, but a folder is needed.")
    for name, content in files.items():
        path = folder / name
        if path.exists() and not (path.is_file() and path.read_bytes() == content):
            raise InputError(f"{path} exists and would be overwritten. Choose another folder.")
