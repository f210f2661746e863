"""`map` and `label` on files: a model folder and logs in, the updated folder or a table out."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ...runtime.errors import InputError
from ...runtime.files import write_atomic
from ..gp.samples import Samples, read_samples
from ..logs import split_label, write_csv
from ..mapping.agreement import check_map
from ..mapping.blob import map_blob
from ..mapping.labels import Labels, label
from ..mapping.onnx_graph import map_onnx
from ..mapping.update import MapReport, update_map
from ..model import Model
from ..model.store import INDEX


@dataclass(frozen=True)
class MapResult:
    model: Path
    modes: tuple[str, ...]
    runs: tuple[MapReport, ...]
    mapped: int
    """How many runs the map now rests on, earlier ones included."""
    written: tuple[Path, ...]
    warnings: tuple[str, ...]


def map_logs(
    folder: Path,
    logs: Sequence[str],
    onnx: Path | None = None,
    blob: Path | None = None,
    progress: Callable[[str, int, int], None] | None = None,
) -> MapResult:
    """Update the model from `logs` in order. It is saved once, at the end: a bad log changes nothing."""
    outputs = [(path, write) for path, write in ((onnx, map_onnx), (blob, map_blob)) if path is not None]
    if not logs and not outputs:
        raise InputError("give the logs to map, or --onnx or --blob to write the model's map as it is")
    if onnx and blob and onnx.resolve() == blob.resolve():
        raise InputError(f"{onnx}: --onnx and --blob need different files")
    model = loaded = Model.load(folder)
    index = (folder / INDEX).read_bytes()
    for path, _ in outputs:
        _refuse_overwriting(path, folder, model, logs)

    reports: list[MapReport] = []
    warnings: list[str] = []
    for done, log in enumerate(logs):
        if progress:
            progress(f"Mapping {log}", done, len(logs))
        samples = _read_run(model, log)
        model, report = update_map(model, samples)
        reports.append(report)
        warnings += [*samples.warnings, *report.warnings]
    if model is not loaded:
        if not (folder / INDEX).is_file() or (folder / INDEX).read_bytes() != index:
            raise InputError(f"{folder} was changed by another command meanwhile. Run this one again.")
        model.save(folder)
    if outputs:
        warnings += check_map(model)[1]
    for path, write in outputs:
        write_atomic(path, write(model))
    mapped = len(model.map.runs) if model.map else 0
    written = tuple(path for path, _ in outputs)
    return MapResult(folder, model.modes, tuple(reports), mapped, written, tuple(warnings))


def label_log(folder: Path, log: str, output: Path) -> Labels:
    """Write a row per usable sample of `log`."""
    model = Model.load(folder)
    _refuse_overwriting(output, folder, model, [log])
    samples = _read_run(model, log)
    labels = label(model, samples)
    write_csv(output, labels.columns())
    return replace(labels, warnings=(*samples.warnings, *labels.warnings))


def _read_run(model: Model, log: str) -> Samples:
    mode, source = split_label(log)
    if mode is not None:
        raise InputError(
            f"{log}: only `fit` takes MODE=FILE. Here the modes are found, so give just {source}"
        )
    return read_samples(model.problem, log, labels=False)


def _refuse_overwriting(output: Path, folder: Path, model: Model, logs: Sequence[str]) -> None:
    inputs = [folder / name for name in model.files()]
    inputs += [Path(part) for log in logs for part in (log, *log.replace("+", ",").split(","))]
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
