"""All the files of an export, in memory."""

import dataclasses
import hashlib
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...runtime.manifest import MANIFEST, MAP_FILE, Manifest
from ...runtime.result import Array
from ..mapping import map_onnx
from ..model import Model
from ..problem import Problem
from ..problem.trim import regulator
from ..reference import Reference
from .backends.files import BackendFiles
from .bends import bends
from .gp_code import CompiledGps, compile_gps, unseen_warnings
from .kernels import write_kernels
from .map_code import CompiledMap, compile_map
from .model_code import write_model
from .render import render
from .structure import analyse
from .tables import build_tables, check_at_trim

_SHARED = [
    *("include/NAME.h", "src/NAME_internal.h", "src/NAME.c", "src/NAME_input.c", "src/NAME_margins.c"),
    *("src/NAME_model.c", "src/NAME_modes.c", "src/NAME_riccati.c", "src/NAME_settings.c", "src/NAME_sqp.c"),
    *("src/NAME_tables.c", "src/NAME_trim.c", "host/NAME_host.c", "example/main.c"),
]
_INTERNAL_SYMBOLS = [
    *("model", "model_jacobian", "gp", "builtin_map", "map_valid", "map_lookup", "observe", "predict"),
    *("forecast", "set_quantiles", "shrink", "table_reference", "table_forecast", "factor_last", "factor"),
    *("advance", "solve", "first_input_bounds", "limit_input", "inputs_have_room", "configure", "decompose"),
    *(
        "set_tolerances",
        "default_settings",
        "qp_create",
        "qp_destroy",
        "qp_start",
        "qp_solve",
        "interior_point",
    ),
]
_PHASES = ("prepare", "correction", "map", "gp", "linearise", "margins", "solve")
_FIXED_AT_EXPORT = ("feedback", "gp_tolerance")
_ID = "@export id@"  # stands in the text until the text has been hashed


@dataclass(frozen=True)
class Sources:
    """The files by relative path, the manifest among them, and what was found while making them."""

    files: dict[str, bytes]
    manifest: Manifest
    gps: CompiledGps
    map: CompiledMap
    warnings: tuple[str, ...]
    notes: tuple[str, ...]


def generate(model: Model, backend: str, precision: str, reference: Reference | None) -> Sources:
    """Make every file of the export. The same arguments give the same bytes."""
    problem, name = model.problem, model.problem.name
    context, warnings = _context(model, backend, precision, reference)
    gps = compile_gps(model, precision, problem.controller.gp_tolerance)
    compiled_map = compile_map(model, precision)
    solver = _backend(model, context)

    texts = {path.replace("NAME", name): render(f"c/{path}.jinja", **context) for path in _SHARED}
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

    rows = problem.rows
    manifest = Manifest(
        id=export_id,
        name=name,
        backend=backend,
        precision=precision,
        states=problem.states,
        inputs=problem.inputs,
        angles=problem.angles,
        modes=model.modes,
        rates=problem.rates,
        map_over=problem.map_over,
        rows=rows.names,
        dt=problem.dt,
        horizon=problem.horizon,
        delay=problem.delay,
        probability=problem.probability,
        parameters=problem.parameters,
        bounds={
            **dict(
                zip(
                    problem.variables,
                    zip(problem.lower.tolist(), problem.upper.tolist(), strict=True),
                    strict=True,
                )
            ),
            **{limit.name: (float(limit.lower), float(limit.upper)) for limit in problem.limits},  # type: ignore[arg-type]
        },
        options={option: getattr(problem.controller, option) for option in context["options"]},
        phases=_PHASES,
        track_length=0 if reference is None else len(reference.x),
        include_dirs=solver.include_dirs,
        libraries=solver.libraries,
        files={path: hashlib.sha256(content).hexdigest() for path, content in sorted(files.items())},
    )
    files[MANIFEST] = manifest.to_bytes()
    all_warnings = (*warnings, *gps.warnings, *compiled_map.warnings)
    return Sources(files, manifest, gps, compiled_map, all_warnings, solver.notes)


def _inside(problem: Problem, x: Array) -> Array:
    """The state x, with any entry that is near one of two bounds moved between them."""
    x = x.copy()
    for i, (lower, upper) in enumerate(zip(problem.lower[: problem.nx], problem.upper, strict=False)):
        if np.isfinite(upper - lower) and min(x[i] - lower, upper - x[i]) < 0.1 * (upper - lower):
            x[i] = (lower + upper) / 2
    return x


def _is_own_source(path: str, name: str) -> bool:
    return path in (f"src/{name}_qp.c", f"src/{name}_interior.c")


def _backend(model: Model, context: dict[str, Any]) -> BackendFiles:
    if context["backend"] == "acados":
        from .backends.acados import backend_files

        return backend_files(model, context)
    paths = "src/NAME_qp.c", "src/NAME_interior.c"
    name = context["name"]
    return BackendFiles({p.replace("NAME", name): render(f"c/{p}.jinja", **context).encode() for p in paths})


def _context(
    model: Model, backend: str, precision: str, reference: Reference | None
) -> tuple[dict[str, Any], list[str]]:
    """What the templates are filled with, and warnings about the margins."""
    problem = model.problem
    trim, structure = regulator(problem), analyse(problem)
    if reference is None:
        tables, warnings = None, check_at_trim(model)
    else:
        tables, warnings = build_tables(model, structure, reference)
        warnings += unseen_warnings(model, np.hstack([reference.x, reference.u]))
    steps = round(problem.delay / problem.dt, 9)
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
        "kernels": write_kernels(problem, structure, precision),
        "model_code": write_model(structure, precision),
        "regulator": trim,
        "trim_given": [name in problem.trim for name in problem.variables],
        "trim_value": [problem.trim.get(name, 0.0) for name in problem.variables],
        "example": {"x": _inside(problem, trim.x)},
        "bends": bends(model),
        "tables": tables,
        "delay": {"whole": math.floor(steps), "fraction": steps % 1},
        "options": [field.name for field in fields if field.name not in _FIXED_AT_EXPORT],
        "phases": _PHASES,
        "internal_symbols": _INTERNAL_SYMBOLS,
        "checkpoint_spacing": 4,
        "spare_slots": 5 if scratch_bytes > 128 else 0,
    }
    return context, warnings
