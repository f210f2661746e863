"""Putting an export on disk: compiled first, and whole or not at all."""

import hashlib
import tempfile
from dataclasses import dataclass
from pathlib import Path

from ...runtime import library
from ...runtime.errors import InputError
from ...runtime.files import replace_folder
from ...runtime.manifest import MANIFEST, Manifest
from ..model import Model
from ..problem import Problem
from ..problem.file import load_problem
from ..reference import Reference, read_reference
from ..reference.trajectory import TableSource
from .gp_code import GpError
from .render import STARTING_POINTS
from .sources import Sources, generate

BACKENDS = ("c", "acados")
PRECISIONS = ("single", "double")


@dataclass(frozen=True, repr=False)
class ExportReport:
    """What `export` made."""

    folder: Path
    name: str
    id: str
    backend: str
    precision: str
    modes: tuple[str, ...]
    track_length: int
    memory: int | None
    """Bytes in one instance; None if there was no compiler to ask."""
    gp_errors: tuple[GpError, ...]
    map_agreement: float
    warnings: tuple[str, ...]
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        memory = "not compiled" if self.memory is None else f"{self.memory / 1024:.1f} KiB"
        warnings = "".join(f"\n  warning: {warning}" for warning in self.warnings)
        return f"<Export {self.name} in {self.folder}: {self.backend}, {self.precision}, {memory}{warnings}>"


def export(
    model: Model | Problem | str | Path,
    out: str | Path,
    backend: str = "c",
    precision: str = "single",
    reference: Reference | TableSource | None = None,
) -> ExportReport:
    """Write the controller for `model` into the folder `out`, and compile it for this machine.

    An earlier export in `out` is replaced. Other files there are kept, and never overwritten.

    Args:
        model: A model or its folder; or a problem or its file, for a nominal controller.
        out: The folder to write.
        backend: "c" for our own solver, or "acados".
        precision: "single" or "double".
        reference: A trajectory to compile in, for `track`: a `Reference`, a CSV file or a data frame.
    """
    for value, known, what in ((backend, BACKENDS, "back end"), (precision, PRECISIONS, "precision")):
        if value not in known:
            raise InputError(f"the {what} must be {' or '.join(known)}, not {value!r}")
    model = _as_model(model)
    if reference is not None and not isinstance(reference, Reference):
        reference = read_reference(reference, model.problem)
    folder = Path(out)
    owned = _earlier_files(folder)
    sources = generate(model, backend, precision, reference)
    for path in sources.files:
        if path not in owned and (folder / path).exists():
            raise InputError(
                f"{folder / path}: would be overwritten, but no export wrote it. Choose another folder."
            )

    files, warnings, memory = dict(sources.files), list(sources.warnings), None
    for path in STARTING_POINTS:
        if (folder / path).is_file() and _digest(folder / path) != owned[path]:
            files[path] = (folder / path).read_bytes()
            warnings.append(f"{folder / path} was edited, so it is kept. Delete it to get the generated one.")
    if library.find_compiler() is None:
        warnings.append("no C compiler was found, so the controller has not been compiled or tried")
    else:
        compiled, memory = _compile_and_try(sources)
        files |= compiled
    replace_folder(folder, files, owned)
    return ExportReport(
        folder=folder,
        name=model.problem.name,
        id=sources.manifest.id,
        backend=backend,
        precision=precision,
        modes=model.modes,
        track_length=sources.manifest.track_length,
        memory=memory,
        gp_errors=sources.gps.errors,
        map_agreement=sources.map.agreement,
        warnings=tuple(warnings),
        notes=sources.notes,
    )


def _as_model(given: Model | Problem | str | Path) -> Model:
    if isinstance(given, Model):
        return given
    if isinstance(given, Problem):
        return Model.nominal(given)
    path = Path(given)
    return Model.nominal(load_problem(path)) if path.suffix == ".py" and path.is_file() else Model.load(path)


def _earlier_files(folder: Path) -> dict[str, str]:
    """The files that an earlier export, or the runtime after it, put into the folder, with any known hash."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: is a file, but a folder is needed")
    if not (folder / MANIFEST).exists():
        return {}
    try:
        earlier = Manifest.load(folder)
    except InputError as error:
        raise InputError(
            f"cannot tell which files in {folder} an export wrote, so empty it or choose another. "
            f"The cause: {error}"
        ) from error
    built = (path.relative_to(folder).as_posix() for path in library.built_libraries(folder, earlier))
    return dict.fromkeys([MANIFEST, *built], "") | earlier.files


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _compile_and_try(sources: Sources) -> tuple[dict[str, bytes], int]:
    """The library, built in a scratch folder, and the size of an instance."""
    with tempfile.TemporaryDirectory(prefix="hgpmpc-") as scratch:
        folder = Path(scratch)
        for path, content in sources.files.items():
            (folder / path).parent.mkdir(parents=True, exist_ok=True)
            (folder / path).write_bytes(content)
        instance = library.Instance(library.load(folder, sources.manifest), sources.manifest)
        memory = instance.memory
        instance.close()
        built = library.built_libraries(folder, sources.manifest)
        return {path.relative_to(folder).as_posix(): path.read_bytes() for path in built}, memory
