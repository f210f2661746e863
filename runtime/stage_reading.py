"""Reading the problem that a step solved out of a compiled controller."""

from collections.abc import Callable

import numpy as np

from .manifest import Manifest
from .result import Array, StageData

Reader = Callable[[str], Array]
"""Gives one of the arrays that host/NAME_host.c names."""


def read_stage_data(manifest: Manifest, read: Reader) -> StageData:
    nx, nu, n = len(manifest.states) + len(manifest.hidden), len(manifest.inputs), manifest.horizon
    rows = slice(nu, nu + len(manifest.rows))
    lower, upper = (read(side).reshape(n + 1, -1) for side in ("lower", "upper"))
    reference = read("reference").reshape(n + 1, -1)
    residual = {name: read(name) for name in ("mean", "variance", "slope", "anchor", "damping")}
    prices = read("stage_price")  # an export of format 1 has none
    return StageData(
        x0=read("x0"),
        x_ref=reference[:, :nx],
        u_ref=reference[:-1, nx:],
        last_input=read("last_input"),
        **{name: values.reshape(n, len(values) // n) for name, values in residual.items()},
        input_lower=lower[:-1, :nu],
        input_upper=upper[:-1, :nu],
        row_lower=lower[:, rows],
        row_upper=upper[:, rows],
        penalty=2 * read("price")[rows],
        Q=read("Q").reshape(nx, nx),
        R=read("R").reshape(nu, nu),
        P=read("P").reshape(nx, nx),
        parameters=_parameters(manifest, read),
        stage_penalty=2 * prices.reshape(n + 1, -1)[:, rows] if len(prices) else None,
    )


def _parameters(manifest: Manifest, read: Reader) -> Array:
    values, names = read("parameters"), manifest.varying
    if not names:
        return values
    now, later = np.hsplit(read("varying").reshape(manifest.horizon, -1), 2)
    table = np.tile(values, (len(now), 1))
    table[:, [name in names for name in manifest.parameters]] = now
    return np.hstack([table, later])
