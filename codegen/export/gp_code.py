"""Compress a model's GPs into a C file, and check the result against the exact posteriors."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from ...runtime.errors import InputError
from ..gp.accuracy import Form, Probes
from ..gp.inducing import MOST_HALVINGS, Inducing, exp2_coefficients, sparsify
from ..gp.process import GaussianProcess
from ..gp.spline import Spline, tabulate
from ..model import Model
from .compiled_gps import CompiledGps, GpError
from .render import render

_PROBES = 4000
_TABLE_NUMBERS = 15_360  # shared among a model's GPs: 60 KiB in single precision
_LEAST_ALLOWANCE, _MOST_ALLOWANCE = 1024, 4096  # numbers for one GP's table
_HEADROOM = 0.85  # of the tolerance, for the points that lie between the probes
_UNSEEN_SHARE = 0.1  # of an input's range: how far past it a reference may go unremarked
_UNSEEN_WIDENING = 3.0  # how many times the noise's deviation the band may be
_B_SPLINES = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6  # by power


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
class _Entry:
    mode: int
    rate: int
    form: Form
    widening: float  # the factor on the variance
    error: GpError


def compile_gps(model: Model, precision: str, tolerance: float) -> CompiledGps:
    """Return NAME_gp.c, in which each mean and deviation is within `tolerance` deviations of the exact one.

    A GP that cannot be brought that close gets a warning, and a variance that covers its errors.
    """
    problem, real = model.problem, np.float64 if precision == "double" else np.float32
    firsts = np.cumsum([0, *(len(indices) for indices in problem.gp_indices)]).tolist()
    places = list(itertools.product(range(len(model.modes)), range(len(problem.rates))))
    entries: list[_Entry] = []
    with threadpool_limits(1):
        for done, (mode, rate) in enumerate(places):
            left = _TABLE_NUMBERS - sum(entry.form.numbers for entry in entries)
            allowance = min(max(left // (len(places) - done), _LEAST_ALLOWANCE), _MOST_ALLOWANCE)
            entries.append(_checked_entry(model, mode, rate, real, tolerance, allowance))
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
        basis=np.repeat(_B_SPLINES, 2, axis=1),
        pairs_of=_pairs_of,
    )
    warnings = [
        f"Mode '{entry.error.mode}', rate '{entry.error.rate}': the on-board GP misses the exact one by up "
        f"to {entry.error.worst:.2g} deviations, above gp_tolerance = {tolerance:g}, so its band is made "
        f"{entry.widening**0.5:.2f} times as wide. Give the GP fewer inputs, or raise gp_tolerance."
        for entry in entries
        if entry.error.worst > tolerance
    ]
    return CompiledGps(source, tuple(entry.error for entry in entries), tuple(warnings))


def _pairs_of(blocks: np.ndarray) -> np.ndarray:
    """[blocks, numbers, 4] as [pairs, numbers, 8]."""
    even = np.pad(blocks, [(0, len(blocks) % 2), (0, 0), (0, 0)])
    return np.concatenate([even[::2], even[1::2]], axis=2)


def _checked_entry(
    model: Model, mode: int, rate: int, real: type[np.floating], tolerance: float, allowance: int
) -> _Entry:
    gp, names = model.gps[mode][rate], (model.modes[mode], model.problem.rates[rate])
    if real is np.float32 and not _fits_single(gp):
        raise InputError(
            f"Mode '{names[0]}', rate '{names[1]}': its units are too extreme for single precision. "
            "Use --precision double."
        )
    check = Probes.around(gp, real, 2 * _PROBES, seed=1)  # points that the compression does not meet
    form = compress(gp, real, tolerance, allowance)
    if tolerance < check.worst(form) < 2.0 * tolerance:  # a peak fell between the compression's own probes
        form = min(form, compress(gp, real, 0.6 * tolerance, allowance), key=check.worst)
    mean, deviation = check.misses(form)
    size = form.numbers * np.dtype(real).itemsize
    error = GpError(*names, _describe(form), size, float(np.abs(mean).max()), float(np.abs(deviation).max()))
    # About the compressed mean, samples scatter by the exact variance plus the square of the mean's error.
    widening = (
        np.max((1.0 + mean**2) / (1.0 + deviation) ** 2, initial=1.0) if error.worst > tolerance else 1.0
    )
    return _Entry(mode, rate, form, float(widening), error)


def compress(
    gp: GaussianProcess, real: type[np.floating], tolerance: float, allowance: int = _MOST_ALLOWANCE
) -> Form:
    """Return a table (the faster form) if it has at most `allowance` numbers; else the smaller form."""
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
    z = problem.extend(problem.wrap(np.atleast_2d(z)))
    warnings = []
    for mode, gps in zip(model.modes, model.gps, strict=True):
        beyond: dict[str, str] = {}
        gaps = []
        for rate, indices, gp in zip(problem.rates, problem.gp_indices, gps, strict=True):
            inputs = z[:, indices]
            slack = _UNSEEN_SHARE * (gp.upper - gp.lower) + 1e-6 * np.abs(gp.centre)
            excess = np.maximum(gp.lower - inputs, inputs - gp.upper) - slack
            for axis in np.flatnonzero((excess > 0).any(axis=0)):
                row, name = int(np.argmax(excess[:, axis])), problem.signals[indices[axis]]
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
