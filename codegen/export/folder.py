"""Putting an export on disk: compiled first, and whole or not at all."""

import hashlib
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from ...runtime import library
from ...runtime.compiler import no_compiler
from ...runtime.errors import InputError
from ...runtime.files import replace_folder
from ...runtime.manifest import MANIFEST, Manifest, has_digest
from ..model import Model
from ..problem import Problem
from ..problem.file import load_problem
from ..reference import Reference, read_reference
from ..reference.trajectory import TableSource
from .compiled_gps import GpError
from .render import STARTING_POINTS, render
from .sources import Generator, Sources
from .work import Budget

if TYPE_CHECKING:
    from .firmware import Glue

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
    """Bytes in one instance, less the room that a PC takes for vectors; None without a compiler to ask."""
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
    firmware: str | None = None,
    options: Mapping[str, str | float] | None = None,
    budget: Budget | None = None,
) -> ExportReport:
    """Write the controller for `model` into the folder `out`, and compile it for this machine.

    An earlier export in `out` is replaced. Other files there are kept, and never overwritten.

    Args:
        model: A model or its folder; or a problem or its file, for a nominal controller.
        out: The folder to write.
        backend: "c" for our own solver, or "acados".
        precision: "single" or "double".
        reference: A trajectory to compile in, for `track`: a `Reference`, a CSV file or a data frame.
        firmware: "crazyflie" or "px4", to add a folder of that name with the glue for that autopilot.
        options: What the glue cannot tell from the problem; docs/firmware.md lists them.
        budget: A `hgpmpc.sim.cortex.InstructionBudget`, to bound and state the worst step on a Cortex-M.
    """
    for value, known, what in ((backend, BACKENDS, "back end"), (precision, PRECISIONS, "precision")):
        if value not in known:
            raise InputError(f"the {what} must be {' or '.join(known)}, not {value!r}")
    model = _as_model(model)
    if reference is not None and not isinstance(reference, Reference):
        reference = read_reference(reference, model.problem)
    folder = Path(out)
    owned = _earlier_files(folder)
    plan_glue = partial(_plan_glue, model, backend, precision, reference, firmware, options or {})
    glue = plan_glue(has_budget=False)  # before the long work, since it may refuse
    generator = Generator(model, backend, precision, reference, keep=True)
    sources = generator.sources()
    if budget is not None:
        with _on_disk(sources) as scratch:
            work = budget.measure(scratch)
        sources = generator.sources(work)
        if work.budget is not None:  # without one, the step was measured but is not bounded
            glue = plan_glue(has_budget=True)
    if "package.xml" in owned or not (folder / "package.xml").exists():
        sources = _with(
            sources, {"package.xml": render("c/package.xml.jinja", name=model.problem.name).encode()}
        )
    if glue:
        sources = _with(sources, glue.files(sources.files), glue.warnings, glue.notes)
    for path in sources.files:
        if path not in owned and (folder / path).exists():
            raise InputError(
                f"{folder / path}: would be overwritten, but no export wrote it. Choose another folder."
            )

    files, warnings, memory = dict(sources.files), list(sources.warnings), None
    for path in STARTING_POINTS:
        if (folder / path).is_file() and path in owned and _is_edited(folder / path, owned[path]):
            files[path] = (folder / path).read_bytes()
            warnings.append(f"{folder / path} was edited, so it is kept. Delete it to get the generated one.")
    if library.find_compiler() is None:
        warnings.append(f"{no_compiler()}, so the controller has not been compiled or tried")
    else:
        compiled, memory = _compile_and_try(sources)
        files |= compiled
        if glue:
            glue.check_memory(memory)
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


def _plan_glue(
    model: Model,
    backend: str,
    precision: str,
    reference: Reference | None,
    firmware: str | None,
    options: Mapping[str, str | float],
    has_budget: bool,
) -> "Glue | None":
    if firmware is None:
        if options:
            raise InputError(f"--option {next(iter(options))}: options are for --firmware")
        return None
    if (backend, precision) != ("c", "single"):
        raise InputError(
            "--firmware needs the c back end in single precision: no heap, and the processor's floats"
        )
    from .firmware import plan_glue  # only here, since it loads more of SciPy

    return plan_glue(
        model.problem, firmware, reference, {name: str(value) for name, value in options.items()}, has_budget
    )


def _with(
    sources: Sources, files: Mapping[str, bytes], warnings: tuple[str, ...] = (), notes: tuple[str, ...] = ()
) -> Sources:
    """The export with more files, which its manifest lists too."""
    digests = {path: hashlib.sha256(content).hexdigest() for path, content in files.items()}
    manifest = replace(sources.manifest, files=dict(sorted((sources.manifest.files | digests).items())))
    return replace(
        sources,
        files={**sources.files, **files, MANIFEST: manifest.to_bytes()},
        manifest=manifest,
        warnings=sources.warnings + warnings,
        notes=sources.notes + notes,
    )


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


def _is_edited(path: Path, digest: str) -> bool:
    return not has_digest(path.read_bytes(), digest)


@contextmanager
def _on_disk(sources: Sources) -> Iterator[Path]:
    """A scratch folder that holds the files."""
    with tempfile.TemporaryDirectory(prefix="hgpmpc-") as scratch:
        folder = Path(scratch)
        for path, content in sources.files.items():
            (folder / path).parent.mkdir(parents=True, exist_ok=True)
            (folder / path).write_bytes(content)
        yield folder


def _compile_and_try(sources: Sources) -> tuple[dict[str, bytes], int]:
    """The library, built in a scratch folder, and the size of an instance on a microcontroller."""
    with _on_disk(sources) as folder:
        instance = library.Instance(library.load(folder, sources.manifest), sources.manifest)
        memory = instance.plain_memory
        instance.close()
        built = library.built_libraries(folder, sources.manifest)
        return {path.relative_to(folder).as_posix(): path.read_bytes() for path in built}, memory
