"""The setpoints of the MAVLink link: the controller's commands, and those that take their place.

The last setpoint stays in force until the autopilot's timeout. For as long as PX4's default, body rates would
overturn the vehicle. So they can be sent as the attitude from which PX4's proportional loop makes those very
rates. Left in force, that turns the vehicle by the rate over the gain, 9° per rad/s, and no further.
"""

import math

from .hover import GRAVITY, HoverThrust
from .mavlink_channel import Channel
from .mavlink_signals import MEASURED
from .pose import Vector, body_z, cos_tilt, euler_angles, turn
from .reckoning import RATE_LAG, Reckoning
from .telemetry import Telemetry

_LEVELLING_GAIN, _TOP_RATE = 6.0, 3.0  # 1/s and rad/s, a little under PX4's own defaults
_TRIMMED = 0.4  # seconds at rest, after which the tilt is within 6° of the one that stays there
_CLIMB_DAMPING = 3.0  # 1/s
_SINKING, _LONGEST_CATCH = 0.4, 1.0  # m/s, which 1 m/s² stops within 0.1 m; and seconds
_MOST_DRIFT = 0.5  # m/s; a position that outruns its velocity by more has jumped
_LEAST_LIFT, _LEAST_COS = 0.5, 0.7  # bounds on what is taken from the hover throttle, and added for tilt
_STEEPEST_COS = 0.25  # beyond it, a turn about the vertical no longer stands in for one about the thrust


class Setpoints:
    """Sends them, and keeps what it takes to level the vehicle blind: its tilt, and its hover throttle."""

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self.hover = HoverThrust()
        self.gains: tuple[float, float] | None = None
        """Those of the autopilot's loops on roll and pitch, if body rates are sent as attitudes."""
        self._attitude = Reckoning()
        self._switched: float | None = None  # when the autopilot has surely turned to its own loops
        self._braking = self._trimmed = False
        self.can_stand = False
        """Whether the last setpoint is safe to leave in force."""

    @property
    def is_holding(self) -> bool:
        return self._switched is not None

    def command(self, vehicle: Telemetry, now: float, thrust: float, rates: Vector, lasts: float) -> None:
        """`lasts` is the vehicle's seconds until the next command."""
        self._reckon(vehicle, now)
        lean = cos_tilt(self._attitude.q or (1, 0, 0, 0))
        self.hover.command(thrust * lean)
        self.restart_hold()
        self._send_rates(now, vehicle.autopilot.throttle(thrust, lean), rates, lasts)

    def restart_hold(self) -> None:
        self._switched, self._braking, self.can_stand = None, False, False

    def hold(self, vehicle: Telemetry, now: float, sink_rate: float, is_last: bool) -> None:
        """Have the autopilot level the vehicle and, if it has a velocity to go by, brake it.

        Until it has switched to its own loops, it goes on obeying the commands' kind of setpoint, so
        meanwhile those level too, unless the vehicle is at rest: then its tilt is what the wind takes.
        An autopilot that is slow to stop a descent gets the vehicle only once thrust has done so.
        Each kind of setpoint replaces the one before, which stays in force if the autopilot refuses it.
        The last one stands until the timeout, so its thrust takes that long to stop a climb.
        """
        self._reckon(vehicle, now)
        switch_time, q = vehicle.autopilot.switch_time, self._attitude.q
        can_brake = vehicle.autopilot.takes_velocity and not vehicle.invalid(MEASURED)
        if self._switched is None:
            current = all(now - message.local_time < RATE_LAG for message in vehicle.newest.values())
            self._trimmed = can_brake and current and vehicle.rested > _TRIMMED
            self._switched = now if self._trimmed else now + switch_time / vehicle.clock.rate
        switching = now < self._switched and not is_last
        damping = min(_CLIMB_DAMPING, 1 / vehicle.autopilot.timeout) if is_last else _CLIMB_DAMPING
        throttle = min(1.0, self.hover.thrust * max(_LEAST_LIFT, 1 + damping * sink_rate / GRAVITY))
        self.can_stand = not switching or q is None
        if q is None:
            self._send_rates(now, throttle, (0, 0, 0))
            return
        sinks = vehicle.autopilot.holds_place and sink_rate > _SINKING and not (self._braking or is_last)
        if sinks and (now - self._switched) * vehicle.clock.rate < _LONGEST_CATCH:
            self._send_level(now, throttle, q)
            self.can_stand = False
            return
        if switching:
            self._level(now, throttle, q)
        elif not (self._braking and can_brake):
            if switch_time:
                self._send_rates(now, throttle, (0, 0, 0))
            if not (self.gains and self._trimmed and can_brake):
                self._send_level(now, throttle, q)
        if can_brake:
            self._channel.send_velocity(now, _standstill(vehicle))
        self._braking = can_brake and not switching

    def _level(self, now: float, throttle: float, q: Vector) -> None:
        forward, right, down = self._attitude.settled_down()
        off = math.hypot(forward, right)
        rate = min(_LEVELLING_GAIN * math.atan2(off, down), _TOP_RATE) / max(off, 1e-9)
        rates, throttle = (-rate * right, rate * forward, 0), min(1.0, throttle / max(down, _LEAST_COS))
        if self.gains:
            self._attitude.command(now, rates)  # near enough what the autopilot's loop will do
            self._send_level(now, throttle, q)
        else:
            self._send_rates(now, throttle, rates)

    def _send_level(self, now: float, throttle: float, q: Vector) -> None:
        self._channel.send_attitude(now, throttle, turn((1, 0, 0, 0), (0, 0, euler_angles(q)[2])))

    def _send_rates(self, now: float, throttle: float, rates: Vector, lasts: float = 0.0) -> None:
        self._attitude.command(now, rates)
        if self.gains is None or self._attitude.q is None:
            self._channel.send_rates(now, throttle, rates)
        else:  # from the attitude half-way, so that the mean over the setpoint's time is right
            target = attitude_for(self._attitude.ahead(lasts / 2), rates, self.gains)
            self._channel.send_attitude(now, throttle, *target)

    def _reckon(self, vehicle: Telemetry, now: float) -> None:
        self._attitude.advance(vehicle.newest.get("ATTITUDE_QUATERNION"), now, vehicle.clock)


def _standstill(vehicle: Telemetry) -> Vector:
    """The velocity to ask for. With 0, a biased estimate would let the vehicle sink until the timeout."""
    if vehicle.autopilot.holds_place:
        return 0.0, 0.0, 0.0
    return [-min(max(drift, -_MOST_DRIFT), _MOST_DRIFT) for drift in vehicle.corrections.drift]


def attitude_for(q: Vector, rates: Vector, gains: tuple[float, float]) -> tuple[Vector, float]:
    """The attitude and the rate about the vertical of which PX4, at `q`, makes these body rates.

    Its law is rates = gains * 2 imag(q⁻¹ target) + turn rate * down.
    """
    down = body_z(q)
    turn_rate = rates[2] / math.copysign(max(abs(down[2]), _STEEPEST_COS), down[2])
    x, y = ((rates[i] - turn_rate * down[i]) / gains[i] for i in range(2))
    size = math.hypot(x, y)
    angle = 2 * math.asin(min(size / 2, math.sqrt(0.5))) / max(size, 1e-12)
    return turn(q, (angle * x, angle * y, 0)), turn_rate
