"""Compressing GPs takes seconds, and a new map leaves them as they were, so the result is kept."""

import json
from dataclasses import asdict
from pathlib import Path

import numpy as np
import scipy

from ... import templates
from ...runtime import cache
from ..model import Model
from .compiled_gps import CompiledGps, GpError
from .gp_code import compile_gps


def compiled_gps(model: Model, precision: str) -> CompiledGps:
    """What `compile_gps` gives at the problem's tolerance."""
    tolerance = model.problem.controller.gp_tolerance
    if not model.problem.rates:
        return compile_gps(model, precision, tolerance)
    unmapped = model.replace(map=None).files()
    given = [
        precision,
        model.modes,
        unmapped["problem.json"],
        np.__version__,
        scipy.__version__,
        _toolchain(),
    ]
    key = repr(given).encode() + unmapped["gps.npz"]
    if (kept := cache.recall(key)) is not None:
        found = json.loads(kept)
        return CompiledGps(
            found["source"], tuple(GpError(**e) for e in found["errors"]), tuple(found["warnings"])
        )
    gps = compile_gps(model, precision, tolerance)
    cache.keep(key, json.dumps(asdict(gps)).encode())
    return gps


def _toolchain() -> list[bytes]:
    """The code that compresses and writes GPs."""
    here = Path(__file__).parent
    paths = [*here.glob("*.py"), *(here.parent / "gp").glob("*.py")]
    paths += Path(templates.__file__).parent.glob("c/src/**/*.jinja")
    return [path.read_bytes() for path in sorted(paths)]
