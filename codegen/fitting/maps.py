"""`map` and `label` as one call each: a model and logs in, the mapped model or the labels out."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from ...runtime.errors import InputError
from ...runtime.files import write_atomic
from ..gp.samples import Samples, read_samples
from ..logs import split_label, write_csv
from ..logs.arrays import is_frame
from ..logs.sources import Source
from ..mapping.agreement import check_map
from ..mapping.blob import map_blob
from ..mapping.labels import UNKNOWN, Labels, label
from ..mapping.onnx_graph import map_onnx
from ..mapping.printing import table
from ..mapping.update import MapReport, update_map
from ..model import Model
from ..model.store import INDEX

Progress = Callable[[str, int, int], None]


@dataclass(frozen=True, repr=False)
class MapResult:
    model: Path | None
    """The folder that was updated, if one was given."""
    modes: tuple[str, ...]
    runs: tuple[MapReport, ...]
    mapped: int
    """How many runs the map rests on, earlier ones included."""
    written: tuple[Path, ...]
    warnings: tuple[str, ...]
    updated: Model
    """The model with its new map."""

    def to_json(self) -> dict[str, Any]:
        fields = {name: value for name, value in vars(self).items() if name != "updated"}
        return fields | {"runs": [asdict(run) for run in self.runs]}

    def __repr__(self) -> str:
        names, lines = [*self.modes, UNKNOWN], []
        if self.runs:
            rows = [
                [run.source, run.samples, *(run.counts[name] for name in names)]
                + ["-" if share is None else f"{share:.0%}" for share in (run.before, run.after)]
                for run in self.runs
            ]
            lines += [
                table(["log", "samples", *names, "map before", "map after"], rows),
                "map before, after: how often the map names the mode of the run's clear samples"
                + (
                    "."
                    if self.updated.problem.mapper.as_published
                    else ", on stretches that it did not take."
                ),
            ]
        for run in self.runs:
            if run.repeated:
                lines.append(f"{run.source} is in the map already, and was skipped.")
            if run.retired:
                lines.append(
                    f"{run.source} shows that the ground has changed: "
                    f"it replaces {run.retired} earlier samples."
                )
            if run.outvoted:
                lines.append(
                    f"{run.source}: other passes outvoted {run.outvoted} samples. "
                    "If the ground has changed there, the next run will show it."
                )
        whose = f" of {self.model}" if self.model else ""
        lines.append(f"The map{whose} rests on {self.mapped} {'run' if self.mapped == 1 else 'runs'}.")
        lines += [f"Wrote {path}" for path in self.written]
        return "\n".join([*lines, *(f"warning: {text}" for text in self.warnings)])


def learn_map(
    model: Model | str | Path,
    logs: Source | Samples | Sequence[Source | Samples] = (),
    *,
    onnx: str | Path | None = None,
    blob: str | Path | None = None,
    progress: Progress | None = None,
) -> MapResult:
    """Learn where each mode holds from runs, as `hgpmpc map` does.

    Args:
        model: A `Model`, which is left as it is, or a model's folder, which is updated after the last run.
        logs: A run or a list of runs, oldest first. A run is a path, a data frame, a mapping of columns or a
            structured array; or a list of those, if it was logged in several parts. Labels are not used.
        onnx: A file to write the map to, for the Python runtime.
        blob: The same for firmware.
        progress: Called with what is being done, the runs done, and their number.

    Returns:
        A report for each run, and in `updated` the model with its new map.
    """
    runs: list[Any] = [logs] if isinstance(logs, str | Path | Samples) or is_frame(logs) else list(logs)  # type: ignore[arg-type]
    outputs = [
        (Path(path), write) for path, write in ((onnx, map_onnx), (blob, map_blob)) if path is not None
    ]
    if not runs and not outputs:
        raise InputError("give the logs to map, or --onnx or --blob to write the model's map as it is")
    if onnx and blob and Path(onnx).resolve() == Path(blob).resolve():
        raise InputError(f"{onnx}: --onnx and --blob need different files")
    loaded, folder = _open(model)
    index = (folder / INDEX).read_bytes() if folder else None
    for path, _ in outputs:
        _refuse_overwriting(path, folder, loaded, runs)

    updated = loaded
    reports: list[MapReport] = []
    warnings: list[str] = []
    for done, log in enumerate(runs):
        name = str(log) if isinstance(log, str | Path) else f"run {done + 1}"
        if progress:
            progress(f"Mapping {name}", done, len(runs))
        samples = _read_run(updated, log)
        updated, report = update_map(updated, replace(samples, source=name) if is_frame(log) else samples)
        reports.append(report)
        warnings += [*samples.warnings, *report.warnings]
    if folder and updated is not loaded:
        if not (folder / INDEX).is_file() or (folder / INDEX).read_bytes() != index:
            raise InputError(f"{folder} was changed by another command meanwhile. Run this one again.")
        updated.save(folder)
    if outputs:
        warnings += check_map(updated)[1]
    for path, write in outputs:
        write_atomic(path, write(updated))
    mapped = len(updated.map.runs) if updated.map else 0
    written = tuple(path for path, _ in outputs)
    return MapResult(folder, updated.modes, tuple(reports), mapped, written, tuple(warnings), updated)


def label_run(model: Model | str | Path, log: Source | Samples, output: str | Path | None = None) -> Labels:
    """Name the mode of each sample in a run, or mark it unknown, as `hgpmpc label` does.

    Args:
        model: A `Model` or its folder. It is not changed.
        log: One run, in any form that `learn_map` takes. Its own labels are not used.
        output: A CSV file to write the labels to.
    """
    loaded, folder = _open(model)
    if output is not None:
        _refuse_overwriting(Path(output), folder, loaded, [log])
    samples = _read_run(loaded, log)
    labels = label(loaded, samples)
    if output is not None:
        write_csv(output, labels.columns())
    return replace(labels, warnings=(*samples.warnings, *labels.warnings))


def map_logs(
    folder: Path,
    logs: Sequence[str],
    onnx: Path | None = None,
    blob: Path | None = None,
    progress: Progress | None = None,
) -> MapResult:
    """`learn_map` under its name in version 0.1."""
    return learn_map(folder, logs, onnx=onnx, blob=blob, progress=progress)


def label_log(folder: Path, log: str, output: Path) -> Labels:
    """`label_run` under its name in version 0.1."""
    return label_run(folder, log, output)


def _open(model: Model | str | Path) -> tuple[Model, Path | None]:
    if isinstance(model, Model):
        return model, None
    if not isinstance(model, str | Path):
        raise InputError(f"the model must be a Model or its folder, not a {type(model).__name__}")
    return Model.load(model), Path(model)


def _read_run(model: Model, log: Source | Samples) -> Samples:
    if isinstance(log, Samples):
        return log
    mode, source = split_label(str(log)) if isinstance(log, str | Path) else (None, log)
    if mode is not None:
        raise InputError(
            f"{log}: only `fit` takes MODE=FILE. Here the modes are found, so give just {source}"
        )
    return read_samples(model.problem, log, labels=False)


def _refuse_overwriting(output: Path, folder: Path | None, model: Model, logs: Sequence[Any]) -> None:
    inputs = [folder / name for name in model.files()] if folder else []
    files = [str(log) for log in logs if isinstance(log, str | Path)]
    inputs += [Path(part) for log in files for part in (log, *log.replace("+", ",").split(","))]
    if output.resolve() in {path.expanduser().resolve() for path in inputs}:
        raise InputError(f"{output}: this command reads that file, and will not write over it")
    if output.is_dir():
        raise InputError(f"{output}: is a folder; name the file to write")
    # `map MODEL --onnx run1.csv run2.csv` is an easy slip.
    if output.is_file() and (output.suffix == ".py" or _is_run(model, output)):
        raise InputError(f"{output}: is a log or a program, and will not be written over. Name another file.")


def _is_run(model: Model, path: Path) -> bool:
    try:
        read_samples(model.problem, path, labels=False)
    except InputError:
        return False
    return True
