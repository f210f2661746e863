"""Attitudes, and jumps in an estimate that no motion explains. Quaternions have the scalar first."""

import math
from collections.abc import Sequence

Vector = Sequence[float]

_LEAST_JUMP = 0.25  # m
_LEAST_TURN = 0.15  # rad
_FASTEST_TURN = 10.0  # rad/s
_HARDEST_PUSH = 20.0  # m/s²
_NOISE_FACTOR = 6.0  # a jump is also this many times the estimate's usual roughness
_NOISE_SAMPLES = 50


def euler_angles(q: Vector) -> tuple[float, float, float]:
    """Roll, pitch and yaw (Z-Y-X) of a unit quaternion."""
    w, x, y, z = q
    return (
        math.atan2(2 * (w * x + y * z), 1 - 2 * (x * x + y * y)),
        math.asin(max(-1.0, min(1.0, 2 * (w * y - z * x)))),
        math.atan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z)),
    )


def cos_tilt(q: Vector) -> float:
    """The cosine of the angle between the body's z axis and the world's."""
    return 1 - 2 * (q[1] ** 2 + q[2] ** 2)


def rotate(q: Vector, vector: Vector) -> tuple[float, float, float]:
    """A vector of the body's frame in the world's."""
    (w, x, y, z), (a, b, c) = q, vector
    i, j, k = 2 * (y * c - z * b), 2 * (z * a - x * c), 2 * (x * b - y * a)
    return a + w * i + y * k - z * j, b + w * j + z * i - x * k, c + w * k + x * j - y * i


class Jumps:
    """Counts resets of an estimator by their effect, since not every vehicle reports them, or not at once."""

    def __init__(self) -> None:
        self.count = 0
        self._motion: tuple[float, Vector, Vector] | None = None
        self._attitude: tuple[float, Vector] | None = None
        self._roughness = 0.0  # the mean square of the movement that the velocity does not explain
        self._seen = 0

    def take_motion(self, stamp: float, position: Vector, velocity: Vector) -> None:
        if not math.isfinite(sum(position) + sum(velocity)):
            return
        last, self._motion = self._motion, (stamp, position, velocity)
        if last is None:
            return
        dt = stamp - last[0]
        expected = [p + dt * (a + b) / 2 for p, a, b in zip(last[1], last[2], velocity, strict=True)]
        miss = math.dist(position, expected)
        explained = _HARDEST_PUSH * dt**2 / 4 + _NOISE_FACTOR * math.sqrt(self._roughness)
        if self._seen and miss > _LEAST_JUMP + explained:
            self.count += 1
            return
        self._seen = min(self._seen + 1, _NOISE_SAMPLES)
        self._roughness += (miss**2 - self._roughness) / self._seen

    def take_attitude(self, stamp: float, q: Vector) -> None:
        length = math.hypot(*q)
        if not 0.5 < length < 2:
            return
        last, self._attitude = self._attitude, (stamp, [part / length for part in q])
        if last is not None:
            nearness = abs(sum(a * b for a, b in zip(last[1], q, strict=True))) / length
            self.count += 2 * math.acos(min(1.0, nearness)) > _LEAST_TURN + _FASTEST_TURN * (stamp - last[0])
