"""Between a problem's states and inputs and MAVLink's frames: north-east-down, forward-right-down."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from .interface import Layout
from .options import assign
from .pose import euler_angles

MEASURED = (
    *("x", "y", "z", "vx", "vy", "vz"),
    *("roll", "pitch", "yaw", "qw", "qx", "qy", "qz"),
    *("wx", "wy", "wz"),
)
COMMANDED = ("thrust", "roll_rate", "pitch_rate", "yaw_rate")
_QUATERNION = slice(MEASURED.index("qw"), MEASURED.index("qz") + 1)


@dataclass(frozen=True)
class Signals:
    """Which of the link's signals each state and input is, and in which frame."""

    measured: tuple[int, ...]
    """For each state, its place in MEASURED."""
    commanded: tuple[int, ...]
    """For each of COMMANDED, its place among the inputs."""
    z_up: bool
    """East-north-up with a forward-left-up body, and not MAVLink's own frames."""
    full_thrust: float
    """The value of the thrust input that is sent as 1."""

    @classmethod
    def from_options(
        cls, states: Sequence[str], inputs: Sequence[str], options: Mapping[str, str]
    ) -> "Signals":
        """`options` holds `frame`, `full_thrust`, and `signal=name` where the problem's name differs."""
        if options.get("frame") not in ("enu", "ned"):
            raise InputError(
                "the MAVLink link needs the problem's frame: --option frame=enu (east-north-up, body "
                "forward-left-up) or --option frame=ned (north-east-down, body forward-right-down)"
            )
        try:
            full_thrust = float(options.get("full_thrust", "nan"))
        except ValueError:
            full_thrust = math.nan
        if not 0 < full_thrust < math.inf:
            raise InputError(
                "the MAVLink link needs --option full_thrust=NUMBER, above 0: the value of the problem's "
                "thrust input at full throttle"
            )
        measured = tuple(map(MEASURED.index, assign(states, MEASURED, options, "state", "the MAVLink link")))
        commands = assign(inputs, COMMANDED, options, "input", "the MAVLink link")
        missing = [signal for signal in COMMANDED if signal not in commands]
        if missing:
            raise InputError(f"the MAVLink link needs an input for {', '.join(missing)}")
        return cls(measured, tuple(map(commands.index, COMMANDED)), options["frame"] == "enu", full_thrust)

    @property
    def layout(self) -> Layout:
        inputs = tuple(COMMANDED[self.commanded.index(i)] for i in range(len(COMMANDED)))
        return Layout(tuple(MEASURED[i] for i in self.measured), inputs)

    def measure(
        self, motion: Sequence[float], attitude: Sequence[float], last: np.ndarray | None = None
    ) -> np.ndarray:
        """All of MEASURED in the problem's frame.

        `motion` is position and velocity, `attitude` the quaternion (w first) and the body rates. Of q and
        -q, the result has the one nearer to the `last` result, so that a quaternion state never jumps.
        """
        w, x, y, z, *rates = attitude
        if self.z_up:
            north, east, down, v_north, v_east, v_down = motion
            motion = (east, north, -down, v_east, v_north, -v_down)
            w, x, y, z = w + z, x + y, x - y, w - z
            rates = [rates[0], -rates[1], -rates[2]]
        length = math.hypot(w, x, y, z)
        if not 0.5 < length < 2:
            return np.full(len(MEASURED), math.nan)
        q = np.array([w, x, y, z]) / length
        nearness = q[0] if last is None or not np.isfinite(last).all() else q @ last[_QUATERNION]
        q = q if nearness >= 0 else -q
        return np.array([*motion, *euler_angles(q.tolist()), *q, *rates])

    def command(self, u: np.ndarray) -> tuple[float, float, float, float]:
        """Thrust from 0 to 1, and the body rates about forward, right and down."""
        thrust, roll, pitch, yaw = (float(u[i]) for i in self.commanded)
        sign = -1.0 if self.z_up else 1.0
        return min(1.0, max(0.0, thrust / self.full_thrust)), roll, sign * pitch, sign * yaw
