"""The settings of the onboard loop, and the help text of its two parsers."""

import math
from dataclasses import dataclass

from ..errors import InputError

HELP = {
    "export": "The folder that `hgpmpc export` wrote.",
    "reference": "A CSV with t, every state and every input, a row per step. Without it, ROS 2 gives a Path.",
    "logs": "The folder for the logs: a new run-NNN.csv per run.",
    "link": "`mavlink`, `ros2`, or a Python file that defines open_link.",
    "address": "For MAVLink: udpin:HOST:PORT, udpout:HOST:PORT or a serial port. For ROS 2: a namespace.",
    "option": "NAME=VALUE for the link; repeat for more. MAVLink needs frame and full_thrust.",
    "map": "The map, looked at again before each run. By default the export's map.onnx.",
    "runs": "How many times to fly the reference.",
    "hold": "Seconds to hold the last row afterwards. By default until stopped or taken over.",
    "max_age": "Seconds after which a state is stale. By default two steps, and at least 0.05.",
    "patience": "Seconds to fly the last good plan, with a stale state or no solution, before giving up.",
    "max_error": "Metres from the reference at which the flight ends.",
    "max_distance": "The most metres to lead in over. From further away, the loop refuses to take over.",
    "max_swing": "The share of an input's range by which it may keep oscillating. 1 allows any.",
    "feedback": "How many more commands to send between two solves, from the plan and the newest state.",
}


@dataclass(frozen=True)
class LoopSettings:
    """Times are in seconds."""

    runs: int = 1
    """How many times the reference is flown, with no pause between."""
    hold: float = math.inf
    """How long to hold the reference's last row after the last run."""
    max_age: float | None = None
    """An older state is stale. By default two steps, and at least 0.05 s."""
    patience: float = 0.3
    """How long to fly the last good plan, with no fresh state or no solution, before giving up."""
    max_error: float = 1.0
    """Metres from the reference at which the flight ends."""
    max_distance: float = 20.0
    """The most metres to lead in over."""
    max_swing: float = 0.25
    """The share of an input's range by which it may keep oscillating."""
    feedback: int = 0
    """Commands between two solves, from `Controller.feedback`."""

    def __post_init__(self) -> None:
        if self.runs < 1:
            raise InputError(f"--runs {self.runs}: expected 1 or more")
        if not self.hold >= 0:
            raise InputError(f"--hold {self.hold}: expected 0 or more seconds")
        if not 0 <= self.patience < math.inf:
            raise InputError(f"--patience {self.patience}: expected 0 or more seconds")
        if self.max_age is not None and not 0 < self.max_age < math.inf:
            raise InputError(f"--max-age {self.max_age}: expected a time above 0")
        for name in ("error", "distance", "swing"):
            if not (most := getattr(self, f"max_{name}")) > 0:
                raise InputError(f"--max-{name} {most}: expected a number above 0")
        if self.feedback < 0:
            raise InputError(f"--feedback {self.feedback}: expected 0 or more")
