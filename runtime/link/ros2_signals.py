"""Between a problem's states and inputs and ROS 2's messages."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from .interface import Layout, Path
from .mavlink_signals import COMMANDED, MEASURED
from .options import assign
from .pose import euler_angles, rotate

ODOMETRY = (*MEASURED, "forward", "left", "up")
TWIST = ("linear_x", "linear_y", "linear_z", "angular_x", "angular_y", "angular_z")
MESSAGES = ("twist", "twist_stamped", "array")
_STATE_ALIASES = {
    **{"px": "x", "py": "y", "pz": "z"},
    **dict.fromkeys(("theta", "th", "psi", "heading"), "yaw"),
    **dict.fromkeys(("v", "speed"), "forward"),
    **dict.fromkeys(("w", "omega", "yaw_rate", "turn_rate"), "wz"),
}
_INPUT_ALIASES = {
    **dict.fromkeys(("v", "speed", "forward"), "linear_x"),
    **dict.fromkeys(("w", "omega", "yaw_rate", "turn_rate"), "angular_z"),
}
_SHORTEST_SCHEDULE, _FASTEST_SCHEDULE = 0.5, 100.0  # seconds and m/s
_BODY = {"vx": "forward", "vy": "left", "vz": "up"}


@dataclass(frozen=True)
class RosSignals:
    layout: Layout
    message: str
    """One of MESSAGES."""
    stop: tuple[float, ...]
    """The last command."""
    may_coast: bool
    """Whether nothing says that it stops the vehicle: zeros do so only for speeds."""

    @classmethod
    def from_options(
        cls, states: Sequence[str], inputs: Sequence[str], options: Mapping[str, str]
    ) -> "RosSignals":
        message = options.get("message", MESSAGES[0])
        if message not in MESSAGES:
            raise InputError(f"--option message={message}: expected one of {', '.join(MESSAGES)}")
        measured = _state_signals(states, options)
        if message == "array":
            commanded = tuple(name if name in (*COMMANDED, *TWIST) else "" for name in inputs)
        else:
            try:
                commanded = assign(inputs, TWIST, options, "input", "the ROS 2 link", _INPUT_ALIASES)
            except InputError as error:
                raise InputError(f"{error}. --option message=array sends any inputs, in order") from None
        stop = _stop(inputs, options)
        speeds = message != "array" or all(name in (*TWIST, *_INPUT_ALIASES) for name in inputs)
        # On the ground, `stop` may be a brake, which staying at rest does not take.
        rest = stop if "z" in measured or "thrust" in inputs else (0.0,) * len(inputs)
        return cls(Layout(measured, commanded, rest), message, stop, not speeds and "stop" not in options)

    def measure(self, odometry: Any) -> np.ndarray:
        """The state. An Odometry's twist is in the body's frame."""
        position, q, velocity = pose_of(odometry)
        twist = odometry.twist.twist
        values = (*position, *velocity, *euler_angles(q), *q, *_xyz(twist.angular), *_xyz(twist.linear))
        return np.array([values[ODOMETRY.index(signal)] for signal in self.layout.states])

    def fill_twist(self, twist: Any, u: Sequence[float]) -> None:
        for signal, value in zip(self.layout.inputs, u, strict=True):
            part, axis = signal.split("_")
            setattr(getattr(twist, part), axis, float(value))

    def fill_pose(self, pose: Any, x: Sequence[float]) -> None:
        named = dict(zip(self.layout.states, x, strict=True))
        half = named.get("yaw", 0.0) / 2
        q = [
            named.get(f"q{part}", level)
            for part, level in zip("wxyz", (math.cos(half), 0.0, 0.0, math.sin(half)), strict=True)
        ]
        pose.position.x, pose.position.y, pose.position.z = (named.get(axis, 0.0) for axis in "xyz")
        pose.orientation.w, pose.orientation.x, pose.orientation.y, pose.orientation.z = q


def pose_of(odometry: Any) -> tuple[tuple[float, ...], tuple[float, ...], tuple[float, ...]]:
    """The position, the unit quaternion (NaN if it is none), and the velocity in the world's frame."""
    pose = odometry.pose.pose
    q = _unit(pose.orientation)
    return _xyz(pose.position), q, rotate(q, _xyz(odometry.twist.twist.linear))


def seconds(stamp: Any) -> float:
    return float(stamp.sec + 1e-9 * stamp.nanosec)


def read_path(message: Any, speed: float) -> Path:
    """A Path has a schedule if its poses' stamps rise, and not merely by the time it took to write them."""
    points = np.array([_xyz(entry.pose.position) for entry in message.poses])
    if not np.isfinite(points).all():
        raise InputError("a position in it is not finite")
    yaw = np.nan_to_num([euler_angles(_unit(entry.pose.orientation))[2] for entry in message.poses])
    times = np.array([seconds(entry.header.stamp) for entry in message.poses])
    times -= times[0]
    length = np.linalg.norm(np.diff(points, axis=0), axis=1).sum()
    scheduled = (np.diff(times) > 0).all() and times[-1] > max(_SHORTEST_SCHEDULE, length / _FASTEST_SCHEDULE)
    return Path(points, yaw, times if scheduled else None, speed)


def _xyz(vector: Any) -> tuple[float, float, float]:
    return vector.x, vector.y, vector.z


def _unit(q: Any) -> tuple[float, ...]:
    length = math.hypot(q.w, q.x, q.y, q.z)
    return tuple(part / length if 0.5 < length < 2 else math.nan for part in (q.w, q.x, q.y, q.z))


def _state_signals(states: Sequence[str], options: Mapping[str, str]) -> tuple[str, ...]:
    unclear = [name for name in _BODY if name in states and name not in map(options.get, ODOMETRY)]
    if (unclear or "velocity" in options) and options.get("velocity") not in ("world", "body"):
        raise InputError(
            "the ROS 2 link needs the frame of the states vx, vy and vz: "
            "--option velocity=world or --option velocity=body"
        )
    aliases = _STATE_ALIASES | (_BODY if options.get("velocity") == "body" else {})
    return assign(states, ODOMETRY, options, "state", "the ROS 2 link", aliases)


def _stop(inputs: Sequence[str], options: Mapping[str, str]) -> tuple[float, ...]:
    if "stop" not in options and "thrust" not in inputs:
        return (0.0,) * len(inputs)
    try:
        values = tuple(map(float, options.get("stop", "").split(",")))
    except ValueError:
        values = ()
    if len(values) != len(inputs) or not np.isfinite(values).all():
        raise InputError(
            f"the ROS 2 link needs --option stop={','.join(inputs).upper()}: "
            "the numbers to command when the loop stops, which keep the vehicle at rest"
        )
    return values
