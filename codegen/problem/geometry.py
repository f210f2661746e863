"""States that are not plain numbers: angles, for which a turn makes no difference, and quaternions."""

import math
from collections.abc import Sequence

import numpy as np

from ...runtime.result import Array


def wrap_angles(z: Array, indices: list[int], centres: Array | float) -> Array:
    """Move the angles in the rows of z, in place, into the turn about their centres."""
    angles = z[..., indices]
    z[..., indices] = angles - math.tau * np.floor((angles - centres) / math.tau + 0.5)
    return z


def standardise_quaternions(z: Array, quaternions: Sequence[list[int]]) -> Array:
    """Give the quaternions in z, in place, norm 1 and a positive first element that is not zero."""
    for indices in quaternions:
        q = z[..., indices]
        leading = np.take_along_axis(q, (q != 0).argmax(axis=-1)[..., None], axis=-1)
        norm = np.linalg.norm(q, axis=-1, keepdims=True)
        z[..., indices] = q / np.where(norm > 0, np.copysign(norm, leading), 1.0)
    return z


def align_quaternions(z: Array, near: Array, quaternions: Sequence[list[int]]) -> Array:
    """Of q and -q, put into z the one that is nearer to the quaternion in `near`."""
    for indices in quaternions:
        opposed = (z[..., indices] * near[..., indices]).sum(axis=-1, keepdims=True) < 0
        z[..., indices] *= np.where(opposed, -1.0, 1.0)
    return z


def unwrap(z: Array, angles: list[int], quaternions: Sequence[list[int]]) -> Array:
    """Take the whole turns and the changes of sign out of a trajectory, in place."""
    z[:, angles] = np.unwrap(z[:, angles], axis=0)
    for indices in quaternions:
        flips = np.where((z[1:, indices] * z[:-1, indices]).sum(axis=1) < 0, -1.0, 1.0)
        z[1:, indices] *= np.cumprod(flips)[:, None]
    return z
