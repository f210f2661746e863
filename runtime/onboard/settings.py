"""The settings of the onboard loop, and the help text of its two parsers."""

import math
from dataclasses import dataclass

from ..errors import InputError

HELP = {
    "export": "The folder that `hgpmpc export` wrote.",
    "reference": "A CSV with t, every state and every input, a row per step.",
    "logs": "The folder for the logs: a new run-NNN.csv per run.",
    "link": "`mavlink`, or a Python file that defines open_link.",
    "address": "Where the vehicle is. For MAVLink: udpin:HOST:PORT, udpout:HOST:PORT or a serial port.",
    "option": "NAME=VALUE for the link; repeat for more. MAVLink needs frame and full_thrust.",
    "map": "The map, looked at again before each run. By default the export's map.onnx.",
    "runs": "How many times to fly the reference.",
    "hold": "Seconds to hold the last row afterwards. By default until stopped or taken over.",
    "max_age": "Seconds after which a state is stale. By default two steps, and at least 0.05.",
    "patience": "Seconds to fly the last good plan, with a stale state or no solution, before giving up.",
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

    def __post_init__(self) -> None:
        if self.runs < 1:
            raise InputError(f"--runs {self.runs}: expected 1 or more")
        if not self.hold >= 0:
            raise InputError(f"--hold {self.hold}: expected 0 or more seconds")
        if not 0 <= self.patience < math.inf:
            raise InputError(f"--patience {self.patience}: expected 0 or more seconds")
        if self.max_age is not None and not 0 < self.max_age < math.inf:
            raise InputError(f"--max-age {self.max_age}: expected a time above 0")
