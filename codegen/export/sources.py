"""All the files of an export, in memory."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ...runtime import cache
from ...runtime.manifest import MANIFEST, MAP_FILE, Manifest
from ..mapping import map_onnx
from ..mapping.grid import Grid
from ..model import Model
from ..problem.expansion import expand, expanded_reference
from ..reference import Reference
from .cache_key import cache_key
from .code import EXPORT_ID, MAP_REMARK, PHASES, Code, sealed
from .compiled_gps import CompiledGps
from .map_code import CompiledMap, compile_map
from .render import render
from .work import Work

if TYPE_CHECKING:
    from .draft import Draft

_UNMAPPED = " Nothing has been mapped yet: all modes are equally likely everywhere."


@dataclass(frozen=True)
class Sources:
    """The files by relative path, the manifest among them, and what was found while making them."""

    files: dict[str, bytes]
    manifest: Manifest
    gps: CompiledGps
    map: CompiledMap
    warnings: tuple[str, ...]
    notes: tuple[str, ...]


def generate(
    model: Model, backend: str, precision: str, reference: Reference | None, work: Work | None = None
) -> Sources:
    """Make every file of the export. The same arguments give the same bytes."""
    return Generator(model, backend, precision, reference).sources(work)


def holds_reference(manifest: Manifest, model: Model, reference: Reference) -> bool:
    """Whether an export of `model` has this reference compiled in, whatever its budget."""
    made = generate(model, manifest.backend, manifest.precision, reference)
    path = f"src/{manifest.name}_tables.c"
    new, old = (f"0x{each.id}UL".encode() for each in (made.manifest, manifest))
    return path in manifest.files and manifest.matches(path, made.files[path].replace(new, old))


class Generator:
    """Makes a model's export for any table of costs, and does the work that they share once.

    With `keep`, the code of a model that can get a new map is kept in the cache.
    """

    def __init__(
        self, model: Model, backend: str, precision: str, reference: Reference | None, keep: bool = False
    ) -> None:
        self._model, self._backend, self._precision, self._reference = model, backend, precision, reference
        self._keep = keep and bool(model.problem.map_over) and backend == "c"
        self._tables: tuple[str, list[str]] | None = None

    def sources(self, work: Work | None = None) -> Sources:
        """Every file, for measured costs or the usual ones."""
        model, name, code = self._model, self._model.problem.name, self._code(work or Work.usual())
        tables, warnings = self._tables = self._tables or self._write_tables(list(code.noisy))
        texts = code.texts | sealed(
            {f"src/{name}_map.c": self._map.source, f"src/{name}_tables.c": tables}, name
        )
        files = code.solver.files | {path: text.encode() for path, text in texts.items()}
        digest = hashlib.sha256(b"".join(path.encode() + files[path] for path in sorted(files)))
        export_id, remark = digest.hexdigest()[:8], _UNMAPPED if model.map is None else ""

        texts |= {path: text.replace(MAP_REMARK, remark) for path, text in code.guides.items()}
        files |= {path: text.replace(EXPORT_ID, export_id).encode() for path, text in texts.items()}
        files[MAP_FILE] = map_onnx(model)
        files |= {f"model/{path}": content for path, content in model.files().items()}
        manifest = self._manifest(code, export_id, files)
        files[MANIFEST] = manifest.to_bytes()
        all_warnings = (*model.warnings, *warnings, *code.warnings, *code.gps.warnings, *self._map.warnings)
        return Sources(files, manifest, code.gps, self._map, all_warnings, code.solver.notes)

    def _code(self, work: Work) -> Code:
        if not self._keep:
            return self._draft.code(work)
        rows = self._reference and (self._reference.x.tobytes(), self._reference.u.tobytes())
        key = cache_key(self._model, "code", self._precision, rows, work)
        if (kept := cache.recall(key)) is not None:
            return Code.from_bytes(kept)
        code = self._draft.code(work)
        cache.keep(key, code.to_bytes())
        return code

    @cached_property
    def _draft(self) -> "Draft":
        from .draft import Draft  # only here, since it loads more of SciPy

        return Draft(self._model, self._backend, self._precision, self._reference)

    @cached_property
    def _map(self) -> CompiledMap:
        return compile_map(self._model, self._precision)

    def _write_tables(self, noisy: list[int]) -> tuple[str, list[str]]:
        """NAME_tables.c, which holds the map's modes along the reference, and warnings."""
        problem, given, tables, warnings = self._model.problem, self._reference, None, list[str]()
        if given is not None:
            from .tables import build_tables

            problem = expand(problem)
            reference = Reference(expanded_reference(problem, given.x, given.u), given.u)
            tables, warnings = build_tables(self._model.replace(problem=problem), noisy, reference)
        context = {"name": problem.name, "precision": self._precision, "p": problem, "s": {"noisy": noisy}}
        return render("c/src/NAME_tables.c.jinja", **context, tables=tables), warnings

    def _manifest(self, code: Code, export_id: str, files: dict[str, bytes]) -> Manifest:
        model, problem, rows = self._model, self._model.problem, self._model.problem.rows
        lower, upper = np.r_[problem.lower, rows.lower].tolist(), np.r_[problem.upper, rows.upper].tolist()
        bounds = {name: (lower[i], upper[i]) for i, name in enumerate((*problem.variables, *rows.names))}
        return Manifest(
            id=export_id,
            backend=self._backend,
            precision=self._precision,
            **{
                key: getattr(problem, key)
                for key in ("name", "states", "inputs", "angles", "rates", "map_over")
            },
            **{key: getattr(problem, key) for key in ("dt", "horizon", "delay", "probability", "parameters")},
            modes=model.modes,
            rows=rows.names,
            bounds={name: bounds[name] for name in (*problem.variables, *code.named_rows)},
            options={option: getattr(problem.controller, option) for option in code.options},
            phases=PHASES,
            track_length=0 if self._reference is None else len(self._reference.x),
            include_dirs=code.solver.include_dirs,
            libraries=code.solver.libraries,
            files={path: hashlib.sha256(content).hexdigest() for path, content in sorted(files.items())},
            hidden=code.hidden,
            quaternions=problem.quaternions,
            varying=problem.varying,
            further_weights=code.further_weights,
            largest_states=code.largest_states,
            map_is_compiled_in=model.map is None or isinstance(model.map.function, Grid),
        )
