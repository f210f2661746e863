"""A link to a multicopter under PX4 or ArduPilot: position and attitude in, thrust and body rates out.

An autopilot keeps the last setpoint in force until it times out, and may have handed over before it says so.
So the link never just falls silent: it first leaves a setpoint that the autopilot can keep for ever. And it
never speaks after a silence, which would pull PX4 out of its failsafe. Arming and modes are the pilot's.
"""

import contextlib
import math
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from .hover import HoverThrust
from .interface import Briefing, Fault, Observation, VehicleLink
from .mavlink_channel import Channel
from .mavlink_signals import COMMANDED, MEASURED, Signals
from .options import positive, refuse_unknown
from .ports import open_port as _open_port
from .preflight import Preflight
from .setpoints import Setpoints
from .telemetry import AT_REST, STATE_MESSAGES, Telemetry

_NUMBERS = {"system": 0.0, "state_rate": 200.0, "baud": 921600.0, "wait": 10.0}
_UNHEARD, _LAPSED = 0.5, 0.9  # shares of the autopilot's timeout: time to hand back, and too late to
_DEAF = 0.3  # seconds for which commands may go astray, as states may by default
_QUEUED = 0.1  # seconds after a silence within which a report may be an old one from the queue
_TICK = 0.02  # seconds between the setpoints of the hand-back
_SHORTEST_HOLD, _LONGEST_HOLD = 0.1, 6.0  # seconds
_LONGEST_WATCH = 3.0  # seconds for which a vehicle that was taken over is watched
_PROGRESS = 0.75  # seconds within which a braking vehicle must have slowed


def open_mavlink(
    address: str | None, states: Sequence[str], inputs: Sequence[str], options: Mapping[str, str]
) -> "MavlinkLink":
    """Connect to `address` and wait for the autopilot's heartbeat."""
    if not address:
        raise InputError(
            "the MAVLink link needs --address: udpin:HOST:PORT, udpout:HOST:PORT or a serial port"
        )
    refuse_unknown(
        options, ("frame", "full_thrust", "setpoints", *_NUMBERS, *MEASURED, *COMMANDED), "the MAVLink link"
    )
    signals = Signals.from_options(states, inputs, options)
    if "system" in options and options["system"].strip() not in map(str, range(1, 256)):
        raise InputError(f"--option system={options['system']}: expected a whole number from 1 to 255")
    if (kind := options.get("setpoints", "auto")) not in ("auto", "rates"):
        raise InputError(f"--option setpoints={kind}: expected auto or rates")
    numbers = {name: positive(options, name, default) for name, default in _NUMBERS.items()}
    port = _open_port(address, int(numbers["baud"]))
    try:
        link = MavlinkLink(
            port, signals, int(numbers["system"]), numbers["state_rate"], only_rates=kind == "rates"
        )
        if not link.wait_for_vehicle(numbers["wait"]):
            raise InputError(f"{address}: no heartbeat from an autopilot in {numbers['wait']:g} s")
    except BaseException:
        port.close()
        raise
    return link


class MavlinkLink(VehicleLink):
    """A `Link` over `port`, which has a non-blocking `recv` and `write`, and `close`. `clock` is `time`."""

    def __init__(
        self,
        port: Any,
        signals: Signals,
        system: int = 0,
        state_rate: float = 200.0,
        clock: Any = None,
        only_rates: bool = False,
    ) -> None:
        self._port, self._signals, self._time = port, signals, clock or time
        self._channel = Channel(port, system, state_rate, self._time.monotonic())
        self.layout, self._only_rates = signals.layout, only_rates
        self._briefing = Briefing(0.05, 0.1, None, lambda message: None)
        self._preflight = Preflight(self._channel, signals, self._briefing, only_rates)
        self._setpoints = Setpoints(self._channel)
        self._measured: np.ndarray | None = None
        self._sent: float | None = None  # when the last setpoint left, if the stream has not lapsed
        self._lapsed: float | None = None  # when it was found to have
        self._in_control = self._engaged = self._lost = False
        self._interruptions = 0

    def wait_for_vehicle(self, seconds: float) -> bool:
        """Whether an autopilot has answered within `seconds`."""
        end = self._time.monotonic() + seconds
        while self._channel.vehicle is None and self._time.monotonic() < end:
            self.read()
            self._time.sleep(0.005)
        return self._channel.vehicle is not None

    def begin(self, briefing: Briefing) -> None:
        self._briefing = briefing
        self._preflight = Preflight(self._channel, self._signals, briefing, self._only_rates)
        if briefing.rest is not None:
            self._setpoints.hover = HoverThrust(self._signals.command(briefing.rest)[0])

    def read(self) -> Observation | None:
        now = self._listen()
        self._channel.ask(now)
        vehicle = self._channel.vehicle
        if vehicle is None:
            return None
        if lacking := [name for name in STATE_MESSAGES if name not in vehicle.newest]:
            self._preflight.check_streams(vehicle, lacking)
            return None
        setpoints, obeys = self._setpoints, self._in_control or self._engaged
        setpoints.gains = self._preflight.choose_gains(vehicle, setpoints.gains, obeys)
        self._preflight.check_settings(vehicle, setpoints.gains is not None, obeys)
        p, a = (vehicle.newest[name] for name in STATE_MESSAGES)
        self._measured = self._signals.measure(
            (p.x, p.y, p.z, *vehicle.velocity()),
            (a.q1, a.q2, a.q3, a.q4, a.rollspeed, a.pitchspeed, a.yawspeed),
            self._measured,
        )
        fault = self._fault(vehicle, now)
        if self._engaged and not self._setpoints.is_holding and fault is None:
            self._setpoints.hover.take(p.time_boot_ms / 1000, p.vz, vehicle.resets)
        return Observation(
            x=self._measured[list(self._signals.measured)],
            time=min(p.local_time, a.local_time),
            in_control=self._in_control,
            confirmed=vehicle.confirmed(now),
            fault=fault,
            resets=vehicle.resets,
            clock_rate=vehicle.clock.rate,
        )

    def send(self, u: np.ndarray) -> None:
        now, vehicle = self._time.monotonic(), self._channel.vehicle
        if vehicle is not None and self._may_send(vehicle, now):
            thrust, *rates = self._signals.command(u)
            period = self._briefing.period  # with feedback, commands come more often
            lasts = period if self._sent is None else min(period, (now - self._sent) * vehicle.clock.rate)
            self._sent, self._engaged = now, self._engaged or self._in_control
            self._setpoints.command(vehicle, now, thrust, rates, lasts)

    def input_limits(self) -> dict[int, tuple[float, str]]:
        vehicle = self._channel.vehicle
        if vehicle is None or self._setpoints.gains is None:
            return {}
        return dict(zip(self._signals.commanded[1:], vehicle.autopilot.rate_limits(), strict=True))

    def hold(self) -> bool:
        self._hold(self._briefing.period)
        return True

    def close(self) -> None:
        try:
            vehicle = self._channel.vehicle
            if vehicle is not None and (self._sent is not None or self._lapsed is not None):
                self._hand_back(vehicle)
        finally:
            self._channel.vehicle = None
            self._port.close()

    def _hold(self, period: float) -> bool:
        """Send one of the holding setpoints that follow each other by `period`. False if none may be sent."""
        now, vehicle = self._time.monotonic(), self._channel.vehicle
        if vehicle is None or not self._may_send(vehicle, now):
            return False
        time_left = vehicle.heard + _LAPSED * self._longest_silence(vehicle) - now
        self._sent = now
        self._setpoints.hold(
            vehicle, now, self._velocity(vehicle, now)[2], time_left * vehicle.clock.rate < 2 * period
        )
        return True

    def _hand_back(self, vehicle: Telemetry) -> None:
        """Hold until the vehicle is at rest. If it is not ours, watch it: within the timeout, the pilot can
        hand it back to a stream that has ended."""
        began = self._time.monotonic()
        watch = min(vehicle.autopilot.timeout + 2 * _QUEUED, _LONGEST_WATCH)
        speeds: list[float] = []
        while True:
            with contextlib.suppress(OSError, InputError):  # a port that cannot be read may still be written
                self._channel.ask(self._listen())
            now, rate = self._time.monotonic(), vehicle.clock.rate
            if self._lost and vehicle.obeys(now) and vehicle.mode_time > max(began, self._lapsed or began):
                self._lost, self._lapsed, self._sent = False, None, None
                self._setpoints.restart_hold()
            if self._hold(_TICK):
                speeds.append(math.hypot(*self._velocity(vehicle, now)) if vehicle.obeys(now) else 0.0)
                if not vehicle.newest:
                    break
                if self._setpoints.can_stand and _has_braked(speeds):
                    self._hold(math.inf)
                    break
            elif speeds or (now - began) * rate > watch:
                return
            self._time.sleep(_TICK / rate)
        if (mode := vehicle.autopilot.rescue_mode()) and vehicle.obeys(now):
            for _ in range(3):  # one may be lost
                self._channel.send_mode(mode)

    def _listen(self) -> float:
        now, vehicle = self._time.monotonic(), self._channel.vehicle
        if vehicle is not None:
            self._notice_lapse(vehicle, now)
        self._channel.listen(now)
        if vehicle := self._channel.vehicle:
            obeys, interrupted = vehicle.obeys(now), vehicle.interruptions != self._interruptions
            self._interruptions = vehicle.interruptions
            if self._engaged and (interrupted or not obeys):
                self._lost = True
            elif not self._engaged and self._lapsed is not None and vehicle.mode_time > self._lapsed:
                self._lapsed = None  # the mode is known again, and `fell_back` tells of a failsafe
            self._in_control = obeys and not self._lost
            self._engaged = self._engaged or (obeys and self._sent is not None)
        return now

    def _notice_lapse(self, vehicle: Telemetry, now: float) -> None:
        """The stream may have timed out if we have not sent, or if the link has been dead, either way."""
        if self._sent is not None and (
            now - self._sent > _LAPSED * vehicle.autopilot.timeout / vehicle.clock.rate
            or now - vehicle.heard > _LAPSED * self._longest_silence(vehicle)
            or (vehicle.autopilot.resumes and self._deaf_for(vehicle) > _LAPSED * vehicle.autopilot.timeout)
        ):
            self._sent, self._lapsed, self._lost = None, now + _QUEUED, self._engaged

    def _deaf_for(self, vehicle: Telemetry) -> float:
        """Its seconds for which a vehicle in our control has gone on reporting, but has not heard us."""
        reported = min((message.local_time for message in vehicle.newest.values()), default=-math.inf)
        return max(0.0, reported - self._channel.unheard_since) * vehicle.clock.rate * self._engaged

    def _longest_silence(self, vehicle: Telemetry) -> float:
        return max(vehicle.autopilot.timeout, self._briefing.max_age / _UNHEARD) / vehicle.clock.rate

    def _may_send(self, vehicle: Telemetry, now: float) -> bool:
        self._notice_lapse(vehicle, now)
        barred = self._lost or self._lapsed is not None or vehicle.fell_back
        return not barred and not vehicle.autopilot.awaited()

    def _fault(self, vehicle: Telemetry, now: float) -> Fault | None:
        autopilot = vehicle.autopilot
        if self._lost and self._lapsed is not None:
            reason = f"commands may have been missing for {autopilot.timeout_name}, {autopilot.timeout:g} s"
            return Fault("control lost", reason)
        if self._lost:
            by = "a failsafe" if vehicle.fell_back else "the pilot or the autopilot"
            return Fault("control lost", f"{by} took the vehicle out of {autopilot.mode_name} mode")
        if self._deaf_for(vehicle) > _DEAF:
            return Fault(
                "control lost", f"{autopilot.name} has stopped answering, so commands do not reach it"
            )
        if now - vehicle.heard > _UNHEARD * self._longest_silence(vehicle) or self._lapsed is not None:
            return Fault("stale state", "the vehicle has fallen silent")
        if vehicle.fell_back:
            return Fault("failsafe", f"{autopilot.name} is in a failsafe, which the pilot must end")
        if name := autopilot.awaited():
            return Fault("not ready", f"{autopilot.name} has not told its {name}")
        if invalid := vehicle.invalid([MEASURED[i] for i in self._signals.measured]):
            return Fault("invalid estimate", f"{autopilot.name} marks its {' and '.join(invalid)} as invalid")
        return None

    def _velocity(self, vehicle: Telemetry, now: float) -> tuple[float, float, float]:
        """North, east and down, with 0 for what is not known."""
        p = vehicle.newest.get("LOCAL_POSITION_NED")
        fresh = p and (now - p.local_time) * min(vehicle.clock.rate, 1) < 2 * self._briefing.max_age
        if not p or not fresh or not math.isfinite(p.vx + p.vy + p.vz) or vehicle.invalid(["vz"]):
            return 0.0, 0.0, 0.0
        return (0.0, 0.0, vehicle.velocity()[2]) if vehicle.invalid(MEASURED) else vehicle.velocity()


def _has_braked(speeds: Sequence[float]) -> bool:
    """Whether holding on is of no more use, given the speed at each tick of it."""
    seconds, earlier = len(speeds) * _TICK, -round(_PROGRESS / _TICK)
    stuck = seconds > 2 * _PROGRESS and speeds[-1] >= speeds[earlier]
    return seconds >= _SHORTEST_HOLD and (speeds[-1] < AT_REST or stuck or seconds > _LONGEST_HOLD)
