"""The throttle at which a multicopter hovers, for the moment when no controller is left to find it."""

import math

GRAVITY = 9.81  # m/s²
_MEMORY = 1.0  # seconds: long against the rotors' lag, short against a change of wind
_PRIOR = 0.3  # the seconds of flight that the first guess counts for


class HoverThrust:
    """The recent upward throttle, over the lift in g that it gave."""

    def __init__(self, guess: float = 0.0) -> None:
        self._guess = guess
        self._upward = 0.0
        self._throttle, self._lift = _PRIOR * guess, _PRIOR * bool(guess)  # integrals that fade
        self._last: tuple[float, float, int] | None = None

    @property
    def thrust(self) -> float:
        if self._lift > _PRIOR / 2:
            return min(1.0, self._throttle / self._lift)
        return self._guess or self._upward

    def command(self, upward: float) -> None:
        """The vertical part of the throttle that has just been sent."""
        self._upward = max(0.0, upward)

    def take(self, stamp: float, sink_rate: float, resets: int) -> None:
        if not math.isfinite(sink_rate):
            return
        last, self._last = self._last, (stamp, sink_rate, resets)
        if last is not None and last[2] == resets and 0 < (dt := stamp - last[0]) < _MEMORY:
            kept = math.exp(-dt / _MEMORY)
            self._throttle = kept * self._throttle + dt * self._upward
            self._lift = kept * self._lift + dt - (sink_rate - last[1]) / GRAVITY
