"""The setpoints of the MAVLink link: the controller's commands, and those that take their place."""

import math
from collections.abc import Sequence
from typing import Any

from .hover import GRAVITY, HoverThrust
from .mavlink_channel import Channel
from .mavlink_signals import MEASURED
from .pose import cos_tilt, euler_angles, rotate
from .telemetry import Telemetry

_LEVELLING_GAIN, _TOP_RATE = 6.0, 3.0  # 1/s and rad/s, a little under PX4's own defaults
_RATE_LAG = 0.08  # seconds for which a body rate outlasts its command
_TRIMMED = 0.4  # seconds at rest, after which the tilt is within 6° of the one that stays there
_CLIMB_DAMPING = 3.0  # 1/s
_LEAST_LIFT, _LEAST_COS = 0.5, 0.7  # bounds on what is taken from the hover throttle, and added for tilt


class Setpoints:
    """Sends them, and keeps what it takes to level the vehicle blind: its tilt, and its hover throttle."""

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self.hover = HoverThrust()
        self._switched: float | None = None  # when the levelling by body rates ends
        self._braking = False
        self._attitude: Any = None
        self._q: Sequence[float] | None = None
        self._down: Sequence[float] = (0, 0, 1)  # in the body's frame, once the rates sent so far have acted
        self._rates: Sequence[float] = (0, 0, 0)
        self._reckoned = 0.0
        self.can_stand = False
        """Whether the last setpoint is safe to leave in force."""

    @property
    def is_holding(self) -> bool:
        return self._switched is not None

    def command(self, vehicle: Telemetry, now: float, thrust: float, rates: Sequence[float]) -> None:
        self._reckon(vehicle, now)
        lean = cos_tilt(self._q or (1, 0, 0, 0))
        self.hover.command(thrust * lean)
        self.restart_hold()
        self._send_rates(now, vehicle.autopilot.throttle(thrust, lean), rates)

    def restart_hold(self) -> None:
        self._switched, self._braking, self.can_stand = None, False, False

    def hold(self, vehicle: Telemetry, now: float, sink_rate: float, is_last: bool) -> None:
        """Have the autopilot level the vehicle and, if it has a velocity to go by, brake it.

        Until it has switched to its own loops, it goes on obeying body rates, so meanwhile those level too,
        unless the vehicle is at rest: then its tilt is what the wind takes.
        Each kind of setpoint replaces the one before, which stays in force if the autopilot refuses it.
        """
        self._reckon(vehicle, now)
        channel, switch_time = self._channel, vehicle.autopilot.switch_time
        can_brake = not vehicle.invalid(MEASURED)
        if self._switched is None:
            current = all(now - message.local_time < _RATE_LAG for message in vehicle.newest.values())
            trimmed = can_brake and current and vehicle.rested > _TRIMMED
            self._switched = now if trimmed else now + switch_time / vehicle.clock.rate
        switching = now < self._switched and not is_last
        throttle = min(1.0, self.hover.thrust * max(_LEAST_LIFT, 1 + _CLIMB_DAMPING * sink_rate / GRAVITY))
        self.can_stand = not switching or self._q is None
        if self._q is None:
            self._send_rates(now, throttle, (0, 0, 0))
            return
        if switching:
            forward, right, down = self._down
            off = math.hypot(forward, right)
            rate = min(_LEVELLING_GAIN * math.atan2(off, down), _TOP_RATE) / max(off, 1e-9)
            self._send_rates(
                now, min(1.0, throttle / max(down, _LEAST_COS)), (-rate * right, rate * forward, 0)
            )
        elif not (self._braking and can_brake):
            if switch_time:
                self._send_rates(now, throttle, (0, 0, 0))
            channel.send_level(now, throttle, euler_angles(self._q)[2])
        if can_brake:
            channel.send_standstill(now)
        self._braking = can_brake and not switching

    def _send_rates(self, now: float, throttle: float, rates: Sequence[float]) -> None:
        self._rates = rates
        self._channel.send_rates(now, throttle, rates)

    def _reckon(self, vehicle: Telemetry, now: float) -> None:
        """Carry the newest attitude forward to now, by the rates that have been commanded since."""
        a = vehicle.newest.get("ATTITUDE_QUATERNION")
        if (
            a is not None
            and a is not self._attitude
            and 0.5 < (size := math.hypot(a.q1, a.q2, a.q3, a.q4)) < 2
        ):
            self._q = w, x, y, z = a.q1 / size, a.q2 / size, a.q3 / size, a.q4 / size
            self._attitude, self._reckoned, self._down = a, a.local_time, rotate((w, -x, -y, -z), (0, 0, 1))
            self._turn((a.rollspeed, a.pitchspeed, a.yawspeed), _RATE_LAG)
        self._turn(self._rates, (now - self._reckoned) * vehicle.clock.rate)
        self._reckoned = now

    def _turn(self, rates: Sequence[float], seconds: float) -> None:
        if 0 < (speed := math.hypot(*rates)) < math.inf:
            half = speed * seconds / 2
            self._down = rotate(
                (math.cos(half), *(-math.sin(half) * rate / speed for rate in rates)), self._down
            )
