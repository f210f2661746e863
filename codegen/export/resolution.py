"""States that are too far from their origin for single precision."""

import numpy as np

from ...runtime.result import Array
from ..model import Model
from ..problem import Problem
from ..problem.expansion import source_of
from ..problem.trim import regulator
from ..reference import Reference

# The share of an input's range by which the rounding of one state may move it, under the regulator at trim.
WARNED_NOISE = 0.01
REFUSED_NOISE = 0.1
NEVER_FAR = 1e4  # a size that keeps three decimals: if that is too coarse, the gain is the cause

_EPSILON = float(np.finfo(np.float32).eps)


def largest_states(problem: Problem, noise: float) -> Array:
    """The size of each measured state at which its rounding makes that much noise. It may be infinite."""
    spans = (problem.upper - problem.lower)[problem.nx :]
    effect = (np.abs(regulator(problem).gain) / spans[:, None]).max(axis=0)[: source_of(problem).nx]
    with np.errstate(divide="ignore"):
        return np.maximum(noise / (_EPSILON * effect), NEVER_FAR)


def far_state_warnings(model: Model, reference: Reference | None) -> list[str]:
    """A warning for each state that the bounds, the trim point, the logs or the reference put far out."""
    problem = model.problem
    sizes = np.abs(regulator(problem).x)
    for gps in model.gps:
        for gp, indices in zip(gps, problem.gp_indices, strict=True):
            for i, lower, upper in zip(indices, gp.lower, gp.upper, strict=True):
                if i < problem.nx:
                    sizes[i] = max(sizes[i], abs(lower), abs(upper))
    if reference is not None:
        sizes = np.maximum(sizes, np.abs(reference.x).max(axis=0))
    refused = largest_states(problem, REFUSED_NOISE)
    return [
        f"{name!r} is near {size:.3g}, which single precision rounds to steps of "
        f"{np.spacing(np.float32(size)):.2g}: the command will be noisy, and beyond {most:.3g} each step is "
        "refused as BAD_INPUT. Measure it from a nearer origin, or export with --precision double."
        for name, size, fine, most in zip(
            problem.states, sizes, largest_states(problem, WARNED_NOISE), refused, strict=False
        )
        if size > fine
    ]
