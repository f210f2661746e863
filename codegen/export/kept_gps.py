"""Compressing GPs takes seconds, and neither a map nor a reference changes them, so the result is kept."""

import json
from dataclasses import asdict

from ...runtime import cache
from ..model import Model
from .cache_key import cache_key
from .compiled_gps import CompiledGps, GpError
from .gp_code import compile_gps


def compiled_gps(model: Model, precision: str) -> CompiledGps:
    """What `compile_gps` gives at the problem's tolerance."""
    tolerance = model.problem.controller.gp_tolerance
    if not model.problem.rates:
        return compile_gps(model, precision, tolerance)
    key = cache_key(model, "gps", precision)
    if (kept := cache.recall(key)) is not None:
        found = json.loads(kept)
        return CompiledGps(
            found["source"], tuple(GpError(**e) for e in found["errors"]), tuple(found["warnings"])
        )
    gps = compile_gps(model, precision, tolerance)
    cache.keep(key, json.dumps(asdict(gps)).encode())
    return gps
