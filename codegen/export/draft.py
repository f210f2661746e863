"""Specialising the templates to a model: all of an export's code that does not depend on the map."""

import dataclasses
import re
from typing import Any

import numpy as np

from ...runtime.result import ABSURD, Array
from ..model import Model
from ..problem import Problem
from ..problem.expansion import expand, expanded_reference, source_of
from ..problem.trim import regulator
from ..reference import Reference
from ..step.arguments import split_delay
from ..step.disturbance import estimate_noise
from .backends import c
from .backends.files import BackendFiles
from .code import EXPORT_ID, MAP_REMARK, PHASES, Code, sealed
from .gp_code import unseen_warnings
from .kept_gps import compiled_gps
from .kernels import write_kernels
from .learning_code import learning_context, learning_functions
from .model_code import write_model
from .render import render, template_names
from .resolution import REFUSED_NOISE, far_state_warnings, largest_states
from .solver_code import solver_context
from .structure import analyse, named_rows
from .tables import check_at_trim
from .work import Work

_FROM_THE_MAP = ("src/NAME_map.c", "src/NAME_tables.c")
_RENDERED_APART = ("src/NAME_gp.c", "src/NAME_internal.h", *c.SOURCES, *_FROM_THE_MAP)
_FIXED_AT_EXPORT = ("feedback", "gp_tolerance")
_SYMBOL = "@symbol@"


class Draft:
    """A model, analysed once. Its code can then be written for any table of costs."""

    def __init__(self, model: Model, backend: str, precision: str, reference: Reference | None) -> None:
        self._model = model.replace(problem=expand(model.problem), map=None)
        self._context, self._warnings = _context(self._model, backend, precision, reference)
        self._gps = compiled_gps(model, precision)

    def code(self, work: Work) -> Code:
        context, name = self._context | {"work": work}, self._context["name"]
        solver = _backend(self._model, context)
        own = [path.replace("NAME", name) for path in c.SOURCES]

        shared = [path for file in template_names("c/src") if (path := f"src/{file}") not in _RENDERED_APART]
        shared += ["include/NAME.h", "host/NAME_host.c", "host/NAME_size.c", "example/main.c"]
        texts = {path.replace("NAME", name): render(f"c/{path}.jinja", **context) for path in shared}
        texts |= {f"src/{name}_internal.h": _internal_header(context), f"src/{name}_gp.c": self._gps.source}
        texts |= {path: content.decode() for path, content in solver.files.items() if path in own}
        paths = {*texts, *solver.files, *(path.replace("NAME", name) for path in _FROM_THE_MAP)}
        sources = sorted(path for path in paths if path.startswith("src/") and path.endswith(".c"))
        return Code(
            texts=sealed(texts, name),
            guides={
                path: render(f"c/{path}.jinja", **context, solver=solver, sources=sources, gps=self._gps)
                for path in ("CMakeLists.txt", "README.md")
            },
            solver=dataclasses.replace(solver, files={p: b for p, b in solver.files.items() if p not in own}),
            gps=self._gps,
            warnings=tuple(self._warnings),
            options=tuple(context["options"]),
            named_rows=tuple(context["named_rows"]),
            hidden=context["p"].states[context["user"].nx :],
            further_weights=tuple(context["further_weights"]),
            largest_states=tuple(context["largest_states"]),
            noisy=tuple(context["s"].noisy),
        )


def _inside(problem: Problem, x: Array) -> Array:
    """The state x, with any entry that is near one of two bounds moved between them."""
    x = x.copy()
    for i, (lower, upper) in enumerate(zip(problem.lower[: problem.nx], problem.upper, strict=False)):
        if np.isfinite(upper - lower) and min(x[i] - lower, upper - x[i]) < 0.1 * (upper - lower):
            x[i] = (lower + upper) / 2
    return x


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
        warnings = check_at_trim(model)
    else:
        reference = Reference(expanded_reference(problem, reference.x, reference.u), reference.u)
        warnings = unseen_warnings(model, problem.extend(np.hstack([reference.x, reference.u])))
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
        "export_id": EXPORT_ID,
        "map_remark": MAP_REMARK,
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
        **solver_context(model, structure, backend, precision),
        **learning_context(model, structure, precision, kernels.unrolled),
        "tables": None if reference is None else {"length": len(reference.x)},
        "delay": {"whole": whole, "fraction": fraction},
        "options": [field.name for field in fields if field.name not in _FIXED_AT_EXPORT],
        "phases": PHASES,
        "spare_slots": 5 if scratch_bytes > 128 else 0,
    }
    return context, warnings


def _internal_header(context: dict[str, Any]) -> str:
    """It has a line for each symbol that it declares, so that line is repeated once the rest is known."""
    text = render("c/src/NAME_internal.h.jinja", **context, internal_symbols=[_SYMBOL])
    symbols = re.findall(rf"^(?!static)\w[\w *]*[ *]{context['name']}_(\w+)[(\[]", text, re.MULTILINE)
    (line,) = (line for line in text.splitlines(keepends=True) if _SYMBOL in line)
    return text.replace(line, "".join(line.replace(_SYMBOL, symbol) for symbol in symbols))
