"""What the MAVLink link makes of an autopilot's settings: the kind of setpoint, and warnings."""

import math
from collections.abc import Sequence

from ..errors import InputError
from .interface import Briefing
from .mavlink_channel import PATIENCE, Channel
from .mavlink_signals import Signals
from .telemetry import Telemetry

# The round trip up to which attitudes may stand for rates, and the share of it at which they begin to.
# At 0.035 s, RotorPy's lightly damped rate loop oscillates by attitudes, and not by rates.
_QUICK, _QUICK_AGAIN = 0.03, 0.9


class Preflight:
    """Gives each warning once, as the answers come in."""

    def __init__(self, channel: Channel, signals: Signals, briefing: Briefing, only_rates: bool) -> None:
        self._channel, self._briefing, self._only_rates = channel, briefing, only_rates
        self._hover = None if briefing.rest is None else signals.command(briefing.rest)[0]
        self._top_rates = [0.0, 0.0, 0.0]
        if briefing.largest is not None:
            self._top_rates = [abs(rate) for rate in signals.command(briefing.largest)[1:]]
        self._warned: set[str] = set()
        self._checked: object = None

    def choose_gains(
        self, vehicle: Telemetry, before: tuple[float, float] | None, obeys: bool
    ) -> tuple[float, float] | None:
        """Those by which to send body rates as attitudes, if any.

        PX4 takes half a second to follow a change in the setpoints' kind, so none is made while it obeys.
        """
        gains = vehicle.autopilot.attitude_gains(self._top_rates)
        if obeys:
            return before and (gains or before)
        has_rates = math.isfinite(vehicle.newest["ATTITUDE_QUATERNION"].rollspeed)
        is_quick = vehicle.clock.latency <= _QUICK * (1 if before else _QUICK_AGAIN)
        return gains if has_rates and is_quick and not self._only_rates else None

    def check_streams(self, vehicle: Telemetry, lacking: Sequence[str]) -> None:
        if self._channel.has_asked_for_state:
            self._warn(f"{vehicle.autopilot.name} does not send {' or '.join(lacking)}, though asked to")

    def check_settings(self, vehicle: Telemetry, by_attitude: bool | None, obeys: bool) -> None:
        autopilot, gave_up = vehicle.autopilot, self._channel.gave_up
        if not autopilot.takes_velocity:
            self._warn(
                f"in this mode {autopilot.name} cannot brake after a fault: use {autopilot.mode_name} mode"
            )
        if self._hover is None or not self._channel.has_waited:
            return
        told = autopilot.loop_names and autopilot.parameters.keys() >= set(autopilot.loop_names)
        if told and not (by_attitude or self._only_rates or obeys or gave_up):
            by_attitude = None  # PX4 answers slowly while it sets up the streams, so this may yet change
        settings = dict(autopilot.parameters), autopilot.lacks_sticks, by_attitude, gave_up
        if settings == self._checked:
            return
        self._checked = settings
        if gave_up and (name := autopilot.awaited()):
            raise InputError(f"{autopilot.name} does not tell its {name}, so it cannot be sent a thrust")
        for risk in autopilot.risks(self._briefing.period, self._hover, by_attitude):
            self._warn(risk)
        if gave_up and autopilot.missing:
            self._warn(
                f"{autopilot.name} does not tell its {', '.join(autopilot.missing)}: check them yourself"
            )
        if gave_up and not vehicle.is_prompt(PATIENCE):
            self._warn(
                f"{autopilot.name} tells its mode only once a second: a shorter takeover can go unnoticed"
            )

    def _warn(self, risk: str) -> None:
        if risk not in self._warned:
            self._warned.add(risk)
            self._briefing.warn(risk)
