"""The learnt parts of an export against the model that it came from: its maps and its GPs."""

import numpy as np

from ...codegen.gp import GaussianProcess
from ...codegen.gp.accuracy import Probes
from ...codegen.mapping import map_probabilities
from ...codegen.mapping.lookup import map_grid
from ...runtime.result import Array
from ..controllers.regions import uniform_points
from .episodes import spread_over
from .findings import Finding, judged, skipped, worst_of
from .subject import Subject

GP_POINTS = 2000
SAME_PROBABILITY = 0.1
GRID_MISMATCH = 0.05  # a grid cannot follow a network exactly at the borders
ONNX_MISMATCH = 0.001
SLOPE_ERROR = 0.2


def check_maps(subject: Subject, visited: Array) -> list[Finding]:
    """Compare the three forms of the map all over its extent, and at the visited signals."""
    model, problem = subject.model, subject.problem
    if subject.onnx_map is None or len(model.modes) == 1:
        return [skipped(name, "there is no map") for name in ("onnx_map", "compiled_map")]
    everywhere = uniform_points(model.extent)
    points = np.vstack([everywhere, visited[:, problem.map_indices]]).astype(np.float32)
    onnx = np.asarray(subject.onnx_map(points))

    def compare(name: str, words: str, other: Array, allowed: float) -> Finding:
        differs = ~(np.abs(onnx - other).max(axis=1) <= SAME_PROBABILITY)
        overall, on_route = (float(part.mean()) for part in np.split(differs, [len(everywhere)]))
        detail = f"they differ on {overall:.2%} of the extent and at {on_route:.2%} of the visited points"
        # A route may follow a border, so only a gross mismatch on it counts.
        value = max(overall, on_route) if on_route > 0.25 else overall
        return judged(
            name, f"share on which {words}", value, allowed, detail, extent=overall, visited=on_route
        )

    learnt = map_probabilities(model, points.astype(float))
    grid = map_grid(model).probabilities(points.astype(float))
    grid_is_exact = np.abs(learnt - grid).max() <= SAME_PROBABILITY
    return [
        compare("onnx_map", "map.onnx differs from the model's map", learnt, ONNX_MISMATCH),
        compare(
            "compiled_map",
            "the C map differs from map.onnx",
            subject.compiled_map(points),
            ONNX_MISMATCH if grid_is_exact else GRID_MISMATCH,
        ),
    ]


def check_gps(subject: Subject, visited: Array) -> list[Finding]:
    """Compare the C's GPs with the exact posteriors in, around and far from their data, and on the route."""
    model, problem = subject.model, subject.problem
    if not problem.rates:
        return [skipped(name, "nothing is learnt") for name in ("gp", "gp_slope")]
    route = visited[sorted(spread_over(len(visited), GP_POINTS))]
    firsts = np.cumsum([0, *map(len, problem.gp_indices)])
    values, slopes = {}, {}
    for mode, gps in enumerate(model.gps):
        for rate, gp in enumerate(gps):
            probes = Probes.around(gp, subject.real, GP_POINTS, seed=2).inputs
            inputs = (
                np.vstack([probes, route[:, problem.gp_indices[rate]]]).astype(subject.real).astype(float)
            )
            own = slice(firsts[rate], firsts[rate + 1])
            features = np.tile(np.concatenate([other.centre for other in gps]), (len(inputs), 1))
            features[:, own] = inputs
            mean, variance, slope = subject.gp(mode, features)
            exact_mean, exact_variance = gp.predict(inputs)
            with np.errstate(invalid="ignore"):
                errors = np.array(
                    [mean[:, rate] - exact_mean, np.sqrt(variance[:, rate]) - np.sqrt(exact_variance)]
                )
            where = f"mode {model.modes[mode]!r}, rate {problem.rates[rate]!r}"
            values[where] = np.max(np.abs(errors) / np.sqrt(exact_variance))
            slopes[where] = _slope_error(gp, inputs, slope[:, own], exact_variance)
    return [
        worst_of("gp", "worst error of a C GP, in deviations", values, problem.controller.gp_tolerance),
        worst_of("gp_slope", "relative error of a C GP's slope", slopes, SLOPE_ERROR),
    ]


def _slope_error(gp: GaussianProcess, inputs: Array, slope: Array, variance: Array) -> float:
    """The RMS error of the mean's change over one kernel length, against that change and the deviation."""
    lengths, step = np.where(gp.inverse_lengths > 0, gp.lengths, 0.0), 1e-4
    shifts = step * np.diag(lengths)
    exact = np.column_stack([gp.predict(inputs + s)[0] - gp.predict(inputs - s)[0] for s in shifts]) / (
        2 * step
    )
    return float(np.sqrt(np.sum((slope * lengths - exact) ** 2) / (np.sum(exact**2) + np.sum(variance))))
