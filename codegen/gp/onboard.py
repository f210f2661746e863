"""Compress a model's GPs into a C file, and check the result against the exact posteriors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from threadpoolctl import threadpool_limits

from ...runtime.errors import InputError
from .accuracy import Form, Probes
from .inducing import MOST_HALVINGS, Inducing, exp2_coefficients, sparsify
from .process import GaussianProcess
from .spline import Spline, tabulate

if TYPE_CHECKING:
    from ..model import Model

_PROBES = 4000
_TABLE_NUMBERS = 14_336  # shared among a model's GPs: 56 KiB in single precision
_HEADROOM = 0.85  # of the tolerance, for the points that lie between the probes
_UNSEEN_SHARE = 0.1  # of an input's range: how far past it a reference may go unremarked
_UNSEEN_WIDENING = 3.0  # how many times the noise's deviation the band may be


@dataclass(frozen=True)
class Constant:
    """A GP none of whose inputs varied."""

    mean: float
    variance: float
    kind = "constant"
    numbers = 2
    axes = ()

    def evaluate(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.full(len(inputs), self.mean, inputs.dtype), np.full(
            len(inputs), self.variance, inputs.dtype
        )


@dataclass(frozen=True)
class GpError:
    """How one GP is stored on board, and its worst errors, as fractions of the exact deviation."""

    mode: str
    rate: str
    form: str
    bytes: int
    mean: float
    deviation: float


@dataclass(frozen=True)
class CompiledGps:
    source: str
    errors: tuple[GpError, ...]
    warnings: tuple[str, ...]


def compile_gps(model: Model, precision: str, tolerance: float) -> CompiledGps:
    """Return NAME_gp.c, in which each mean and deviation is within `tolerance` deviations of the exact one.

    A GP that cannot be brought that close gets a warning, and a variance that covers its errors.
    """
    from ..export.render import render

    problem, real = model.problem, np.float64 if precision == "double" else np.float32
    firsts = np.cumsum([0, *(len(indices) for indices in problem.gp_indices)]).tolist()
    entries, errors, warnings = [], [], []
    for m, mode in enumerate(model.modes):
        for r, rate in enumerate(problem.rates):
            gp, where = model.gps[m][r], f"Mode '{mode}', rate '{rate}'"
            if real is np.float32 and not _fits_single(gp):
                raise InputError(
                    f"{where}: its units are too extreme for single precision: use --precision double."
                )
            with threadpool_limits(1):
                form = compress(
                    gp, real, tolerance, _TABLE_NUMBERS // max(len(model.modes) * len(problem.rates), 3)
                )
                misses = Probes.around(gp, real, 2 * _PROBES, seed=1).misses(form)
            mean_error, deviation_error = np.abs(misses).max(axis=1).tolist()
            widening = 1.0
            if (worst := max(mean_error, deviation_error)) > tolerance:
                widening = float(np.max((1.0 + misses[0] ** 2) / (1.0 + misses[1]) ** 2, initial=1.0))
                warnings.append(
                    f"{where}: the on-board GP misses the exact one by up to {worst:.2g} deviations, above "
                    f"gp_tolerance = {tolerance:g}, so its band is made {widening**0.5:.2f} times as wide. "
                    "Give the GP fewer inputs, raise gp_tolerance, or export in double precision."
                )
            size = form.numbers * np.dtype(real).itemsize
            errors.append(GpError(mode, rate, _describe(form), size, mean_error, deviation_error))
            entries.append({"mode": m, "rate": r, "form": form, "widening": widening, "error": errors[-1]})
    source = render(
        "c/src/NAME_gp.c.jinja",
        name=problem.name,
        precision=precision,
        modes=model.modes,
        firsts=firsts,
        widths=np.diff(firsts).tolist(),
        gps=entries,
        exp2=exp2_coefficients(np.dtype(real)),
        most_halvings=MOST_HALVINGS,
    )
    return CompiledGps(source, tuple(errors), tuple(warnings))


def compress(gp: GaussianProcess, real: type[np.floating], tolerance: float, allowance: int = 4096) -> Form:
    """Return a table, which is the faster form, if it has at most `allowance` numbers; else the smaller form."""
    inputs = np.count_nonzero(gp.inverse_lengths)
    if not inputs:
        mean, variance = gp.predict(gp.centre[None])
        return Constant(float(mean[0]), float(variance[0]))
    probes = Probes.around(gp, real, _PROBES, seed=0)
    goal = _HEADROOM * tolerance
    spline = tabulate(gp, probes, goal) if inputs <= 2 else None
    if spline and spline.numbers <= allowance:
        return spline
    points = sparsify(gp, probes, goal)
    return spline if spline and (spline.numbers <= points.numbers or probes.worst(points) > goal) else points


def _fits_single(gp: GaussianProcess) -> bool:
    sizes = [gp.noise, gp.signal, *gp.inverse_lengths[gp.inverse_lengths > 0]]
    return min(sizes) > 1e-30 and max(*sizes, *np.abs(gp.centre)) < 1e30


def _describe(form: Form) -> str:
    if isinstance(form, Inducing):
        return f"{len(form.points)} inducing points"
    return f"spline of {' x '.join(map(str, form.cells))} cells" if isinstance(form, Spline) else "constant"


def unseen_warnings(model: Model, z: np.ndarray) -> list[str]:
    """Say where the rows z [n, nx + nu] of a reference leave the data that the GPs were fitted to."""
    problem = model.problem
    z = problem.wrap(np.atleast_2d(z))
    warnings = []
    for mode, gps in zip(model.modes, model.gps, strict=True):
        beyond: dict[str, str] = {}
        gaps = []
        for rate, indices, gp in zip(problem.rates, problem.gp_indices, gps, strict=True):
            inputs = z[:, indices]
            slack = _UNSEEN_SHARE * (gp.upper - gp.lower) + 1e-6 * np.abs(gp.centre)
            excess = np.maximum(gp.lower - inputs, inputs - gp.upper) - slack
            for axis in np.flatnonzero((excess > 0).any(axis=0)):
                row, name = int(np.argmax(excess[:, axis])), problem.variables[indices[axis]]
                beyond[name] = (
                    f"{name} reaches {inputs[row, axis]:.4g} at step {row}, and the logs cover "
                    f"{gp.lower[axis]:.4g} to {gp.upper[axis]:.4g}"
                )
            if not (excess > 0).any() and len(inputs):
                ratio = np.sqrt(gp.predict(inputs)[1] / gp.noise)
                if ratio.max() > _UNSEEN_WIDENING:
                    gaps.append(
                        f"step {np.argmax(ratio)} falls in a gap of the logs, where the band of "
                        f"rate '{rate}' is {ratio.max():.1f} times as wide as its noise"
                    )
        if beyond or gaps:
            warnings.append(
                f"The reference leaves the region that the GPs of mode '{mode}' have seen: "
                f"{'; '.join([*beyond.values(), *gaps])}."
            )
    return warnings
