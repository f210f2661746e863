"""All the files of an export, in memory."""

import dataclasses
import hashlib
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...runtime.manifest import MANIFEST, MAP_FILE, Manifest
from ...runtime.result import ABSURD, Array
from ..mapping import map_onnx
from ..mapping.grid import Grid
from ..model import Model
from ..problem import Problem
from ..problem.expansion import expand, expanded_reference, source_of
from ..problem.trim import regulator
from ..reference import Reference
from ..step.arguments import split_delay
from ..step.disturbance import estimate_noise
from .backends import c
from .backends.files import BackendFiles
from .gp_code import CompiledGps, unseen_warnings
from .kept_gps import compiled_gps
from .kernels import write_kernels
from .learning_code import learning_context, learning_functions
from .map_code import CompiledMap, compile_map
from .model_code import write_model
from .render import render, template_names
from .resolution import REFUSED_NOISE, far_state_warnings, largest_states
from .solver_code import solver_context
from .structure import analyse, named_rows
from .tables import build_tables, check_at_trim
from .work import Work

_RENDERED_APART = ("src/NAME_gp.c", "src/NAME_map.c", "src/NAME_internal.h", *c.SOURCES)
_PHASES = ("prepare", "correction", "map", "gp", "linearise", "margins", "solve")
_FIXED_AT_EXPORT = ("feedback", "gp_tolerance")
_ID = "@export id@"  # stands in the text until the text has been hashed
_SYMBOL = "@symbol@"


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
    problem, name = model.problem, model.problem.name
    expanded = model.replace(problem=expand(problem))
    context, warnings = _context(expanded, backend, precision, reference)
    context["work"] = work or Work.usual()
    gps = compiled_gps(model, precision)
    compiled_map = compile_map(model, precision)
    solver = _backend(expanded, context)

    shared = [path for file in template_names("c/src") if (path := f"src/{file}") not in _RENDERED_APART]
    shared += ["include/NAME.h", "host/NAME_host.c", "host/NAME_size.c", "example/main.c"]
    texts = {path.replace("NAME", name): render(f"c/{path}.jinja", **context) for path in shared}
    texts[f"src/{name}_internal.h"] = _internal_header(context)
    texts |= {f"src/{name}_gp.c": gps.source, f"src/{name}_map.c": compiled_map.source}
    texts |= {path: content.decode() for path, content in solver.files.items() if _is_own_source(path, name)}
    for path in texts:
        if path.startswith("src/") and path.endswith(".c"):
            texts[path] += render("c/src/same_export.c.jinja", **context)
    files = {**solver.files, **{path: text.encode() for path, text in texts.items()}}
    sources = sorted(path for path in files if path.startswith("src/") and path.endswith(".c"))
    for path in ("CMakeLists.txt", "README.md"):
        texts[path] = render(f"c/{path}.jinja", **context, solver=solver, sources=sources, gps=gps)

    export_id = hashlib.sha256(b"".join(path.encode() + files[path] for path in sorted(files))).hexdigest()[
        :8
    ]
    files |= {path: text.replace(_ID, export_id).encode() for path, text in texts.items()}
    files[MAP_FILE] = map_onnx(model)
    files |= {f"model/{path}": content for path, content in model.files().items()}

    manifest = _manifest(model, context, solver, export_id, files)
    files[MANIFEST] = manifest.to_bytes()
    all_warnings = (*model.warnings, *warnings, *gps.warnings, *compiled_map.warnings)
    return Sources(files, manifest, gps, compiled_map, all_warnings, solver.notes)


def _manifest(
    model: Model, context: dict[str, Any], solver: BackendFiles, export_id: str, files: dict[str, bytes]
) -> Manifest:
    problem, rows = model.problem, model.problem.rows
    lower, upper = np.r_[problem.lower, rows.lower].tolist(), np.r_[problem.upper, rows.upper].tolist()
    bounds = {name: (lower[i], upper[i]) for i, name in enumerate((*problem.variables, *rows.names))}
    return Manifest(
        id=export_id,
        backend=context["backend"],
        precision=context["precision"],
        **{key: getattr(problem, key) for key in ("name", "states", "inputs", "angles", "rates", "map_over")},
        **{key: getattr(problem, key) for key in ("dt", "horizon", "delay", "probability", "parameters")},
        modes=model.modes,
        rows=rows.names,
        bounds={name: bounds[name] for name in (*problem.variables, *named_rows(problem))},
        options={option: getattr(problem.controller, option) for option in context["options"]},
        phases=_PHASES,
        track_length=context["tables"].length if context["tables"] else 0,
        include_dirs=solver.include_dirs,
        libraries=solver.libraries,
        files={path: hashlib.sha256(content).hexdigest() for path, content in sorted(files.items())},
        hidden=context["p"].states[problem.nx :],
        quaternions=problem.quaternions,
        varying=problem.varying,
        further_weights=tuple(context["further_weights"]),
        largest_states=tuple(context["largest_states"]),
        map_is_compiled_in=model.map is None or isinstance(model.map.function, Grid),
    )


def _inside(problem: Problem, x: Array) -> Array:
    """The state x, with any entry that is near one of two bounds moved between them."""
    x = x.copy()
    for i, (lower, upper) in enumerate(zip(problem.lower[: problem.nx], problem.upper, strict=False)):
        if np.isfinite(upper - lower) and min(x[i] - lower, upper - x[i]) < 0.1 * (upper - lower):
            x[i] = (lower + upper) / 2
    return x


def _is_own_source(path: str, name: str) -> bool:
    return path in [source.replace("NAME", name) for source in c.SOURCES]


def _backend(model: Model, context: dict[str, Any]) -> BackendFiles:
    if context["backend"] == "acados":
        from .backends.acados import backend_files

        return backend_files(model, context)
    return c.backend_files(context)


def _context(
    model: Model, backend: str, precision: str, reference: Reference | None
) -> tuple[dict[str, Any], list[str]]:
    """What the templates are filled with, and warnings. `model` holds the expanded problem."""
    problem, user = model.problem, source_of(model.problem)
    trim, structure = regulator(problem), analyse(problem, estimate_noise(model) > 0)
    if reference is None:
        tables, warnings = None, check_at_trim(model)
    else:
        reference = Reference(expanded_reference(problem, reference.x, reference.u), reference.u)
        tables, warnings = build_tables(model, structure.noisy, reference)
        warnings += unseen_warnings(model, problem.extend(np.hstack([reference.x, reference.u])))
    largest = np.full(user.nx, ABSURD)
    if precision == "single":
        warnings += far_state_warnings(model, reference)
        largest = np.minimum(largest, largest_states(problem, REFUSED_NOISE))
    kernels = write_kernels(problem, structure, precision)
    whole, fraction = split_delay(problem)
    scratch_bytes = max(2 * len(structure.constraints), structure.nv, len(model.modes))
    scratch_bytes *= 4 if precision == "single" else 8
    fields = dataclasses.fields(problem.controller)
    context = {
        "name": problem.name,
        "backend": backend,
        "precision": precision,
        "export_id": _ID,
        "p": problem,
        "model": model,
        "modes": model.modes,
        "s": structure,
        "user": user,
        "kernels": kernels,
        "model_code": write_model(problem, structure, precision, learning_functions(model, structure)),
        "example": {"x": _inside(problem, trim.x)[: user.nx]},
        "named_rows": named_rows(user),
        "further_weights": problem.weighted_states,
        "input_copies": problem.input_copies,
        "lag_states": problem.lag_states,
        "lag_decay": user.equations.lag_moments(user.dt)[0],
        "largest_states": largest.tolist(),
        **solver_context(model, structure, precision),
        **learning_context(model, structure, precision, kernels.unrolled),
        "tables": tables,
        "delay": {"whole": whole, "fraction": fraction},
        "options": [field.name for field in fields if field.name not in _FIXED_AT_EXPORT],
        "phases": _PHASES,
        "spare_slots": 5 if scratch_bytes > 128 else 0,
    }
    return context, warnings


def _internal_header(context: dict[str, Any]) -> str:
    """It has a line for each symbol that it declares, so that line is repeated once the rest is known."""
    text = render("c/src/NAME_internal.h.jinja", **context, internal_symbols=[_SYMBOL])
    symbols = re.findall(rf"^(?!static)\w[\w *]*[ *]{context['name']}_(\w+)[(\[]", text, re.MULTILINE)
    (line,) = (line for line in text.splitlines(keepends=True) if _SYMBOL in line)
    return text.replace(line, "".join(line.replace(_SYMBOL, symbol) for symbol in symbols))
