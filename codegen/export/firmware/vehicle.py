"""Which of an autopilot's signals a problem's variables are, and whether its model agrees.

Names prove little: `vx` may be along the body, `pitch` may have the other sign, a rate may be in degrees.
Each would fly the vehicle the wrong way, so the model is nudged from a hover and compared with a multirotor.
"""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation

from ....runtime.errors import InputError
from ....runtime.link.hover import GRAVITY
from ....runtime.link.mavlink_signals import COMMANDED, MEASURED
from ....runtime.link.options import assign
from ....runtime.result import Array
from ...problem import Problem

GLUE = "the firmware's glue"
POSITION, VELOCITY, RATES = ("x", "y", "z"), ("vx", "vy", "vz"), ("wx", "wy", "wz")
EULER, QUATERNION = ("roll", "pitch", "yaw"), ("qw", "qx", "qy", "qz")
_RATE_INPUTS = COMMANDED[1:]
_TURNING = ("p q r", "wx wy wz", "omegax omegay omegaz", "ratex ratey ratez", "rollrate pitchrate yawrate")
# In lower case, with no underscores. A guess is safe, since the model is then checked against it.
_STATE_SPELLINGS = {
    POSITION: ("x y z", "px py pz", "posx posy posz"),
    VELOCITY: ("vx vy vz", "velx vely velz", "dx dy dz", "xdot ydot zdot"),
    EULER: ("roll pitch yaw", "phi theta psi"),
    QUATERNION: ("qw qx qy qz", "q0 q1 q2 q3"),
    RATES: _TURNING,
}
_INPUT_SPELLINGS = {COMMANDED[:1]: ("thrust", "t", "f", "c", "force", "collective"), _RATE_INPUTS: _TURNING}
_NUDGE = 0.1  # rad, rad/s, m/s, and the share of a hover's thrust
_TOLERANCE = 0.35  # of a response: drag and a soft rate loop are within it, a wrong sign, axis or unit is not
_OTHER_HEADING = 1.0  # rad, at which the world's axes are far from the body's
_RATE_LOOP = 0.5  # seconds within which a rate that is a state must have followed its command


@dataclass(frozen=True)
class Vehicle:
    """A problem as a multirotor that is commanded by thrust and body rates."""

    states: tuple[str, ...]
    """The signal that each state is."""
    inputs: tuple[str, ...]
    z_up: bool
    hover: float
    """The thrust input with which the nominal model hovers."""
    bounds: Mapping[str, tuple[float, float]]
    """By signal."""

    @property
    def euler(self) -> bool:
        return "yaw" in self.states

    @property
    def yaw_centre(self) -> float:
        return _middle(*self.bounds["yaw"]) if self.euler else 0.0

    def read(self, x: Array, signals: Sequence[str]) -> Array:
        """These signals of a state, or of rows of states."""
        return x[..., [self.states.index(signal) for signal in signals]]

    def attitude(self, x: Array) -> Rotation:
        if self.euler:
            return Rotation.from_euler("xyz", self.read(x, EULER))
        return Rotation.from_quat(np.roll(self.read(x, QUATERNION), -1, axis=-1))

    def state(self, attitude: Rotation, velocity: Sequence[float] = (0, 0, 0)) -> Array:
        """In the middle of the bounds on the position, and not turning."""
        roll, pitch, yaw = attitude.as_euler("xyz")
        values = {signal: _middle(*self.bounds[signal]) for signal in POSITION}
        values |= dict(zip(VELOCITY, velocity, strict=True))
        values |= dict(zip(QUATERNION, np.roll(attitude.as_quat(), 1), strict=True))
        values |= {"roll": roll, "pitch": pitch}
        values["yaw"] = self.yaw_centre + math.remainder(yaw - self.yaw_centre, math.tau)
        return np.array([values.get(signal, 0.0) for signal in self.states])

    def input(self, thrust: float, rates: Sequence[float] = (0, 0, 0)) -> Array:
        values = dict(zip(COMMANDED, (thrust, *rates), strict=True))
        return np.array([values[signal] for signal in self.inputs])


def find_vehicle(problem: Problem, options: Mapping[str, str]) -> Vehicle:
    """`options` may hold `frame`, and `signal=name` where the problem's name is an unusual one."""
    inputs = assign(
        problem.inputs, COMMANDED, options, "input", GLUE, _guess(problem.inputs, _INPUT_SPELLINGS)
    )
    declared = dict(zip(problem.quaternions[0], QUATERNION, strict=True)) if problem.quaternions else {}
    guesses = _guess(problem.states, _STATE_SPELLINGS) | declared
    states = assign(problem.states, MEASURED, options, "state", GLUE, guesses)
    attitude = QUATERNION if set(QUATERNION) & set(states) else EULER
    if missing := [s for s in (*POSITION, *VELOCITY, *attitude, *COMMANDED) if s not in states + inputs]:
        raise InputError(f"{GLUE} needs a state or an input for {', '.join(missing)}")
    if attitude == QUATERNION and set(EULER) & set(states):
        raise InputError(f"{GLUE} needs the attitude once: as Euler angles or as a quaternion")
    names = dict(zip(states + inputs, problem.variables, strict=True))
    bounds = {s: problem.bounds.get(name, (-math.inf, math.inf)) for s, name in names.items()}
    for signal in _RATE_INPUTS:
        if not -math.inf < bounds[signal][0] < 0 < bounds[signal][1] < math.inf:
            raise InputError(f"{names[signal]} is sent to the vehicle, so it needs a bound on each side of 0")
    for signal in POSITION:
        if not problem.Q[states.index(signal), states.index(signal)] > 0:
            raise InputError(
                f"{names[signal]} needs a weight, since {GLUE} leads the vehicle by its position"
            )

    vehicle = _hovering(problem, Vehicle(states, inputs, True, 0.0, bounds), names["thrust"])
    frame = "enu" if vehicle.z_up else "ned"
    if options.get("frame", frame) != frame:
        raise InputError(
            f"--option frame={options['frame']}: by the direction of its thrust, the model's is {frame}"
        )
    lower, upper = bounds.get("yaw", (-math.inf, math.inf))
    for turn in (0.0, min(_OTHER_HEADING, (upper - lower) / 2)):
        _check_model(problem, vehicle, names, vehicle.yaw_centre + turn)
    return vehicle


def _guess(names: Sequence[str], spellings: Mapping[tuple[str, ...], Sequence[str]]) -> dict[str, str]:
    """The signal that each name suggests, also with an affix that marks a command."""
    known = {
        word: signal
        for signals, ways in spellings.items()
        for way in ways
        for word, signal in zip(way.split(), signals, strict=True)
    }
    plain = {name: re.sub(r"^(cmd|u)_|_(cmd|sp|des|ref)$|_", "", name.lower()) for name in names}
    return {name: known[word] for name, word in plain.items() if word in known}


def _middle(lower: float, upper: float) -> float:
    return (lower + upper) / 2 if math.isfinite(lower + upper) else min(max(0.0, lower), upper)


def _hovering(problem: Problem, vehicle: Vehicle, name: str) -> Vehicle:
    """The vehicle with the frame and the hover that its model has."""
    level = vehicle.state(Rotation.from_euler("z", vehicle.yaw_centre))

    def climb(thrust: float) -> float:
        return float(vehicle.read(problem.next_state(level, vehicle.input(thrust)), ["vz"])[0]) / problem.dt

    fall = climb(0.0)
    enough = next((thrust for thrust in 2.0 ** np.arange(-10, 24) if climb(thrust) * fall < 0), None)
    if not abs(abs(fall) / GRAVITY - 1) < _TOLERANCE:
        raise InputError(
            f"{GLUE} needs a model that falls at {GRAVITY:.1f} m/s² when {name} is 0: in metres, and with "
            f"the whole thrust, not its change from a hover. This one falls at {abs(fall):.3g}"
        )
    if enough is None:
        raise InputError(
            f"no positive {name} holds the level model up. Is it negative, or is the quaternion's scalar "
            "not the state taken for qw? Declare it in `quaternions`"
        )
    hover = float(brentq(climb, 0.0, enough))
    return Vehicle(vehicle.states, vehicle.inputs, fall < 0, hover, vehicle.bounds)


def _check_model(problem: Problem, vehicle: Vehicle, names: Mapping[str, str], yaw: float) -> None:
    heading, up = Rotation.from_euler("z", yaw), 1.0 if vehicle.z_up else -1.0
    level, hover = vehicle.state(heading), vehicle.input(vehicle.hover)

    def response(signals: Sequence[str], x: Array, u: Array) -> Array:
        """The rates of these signals, less those in the hover."""
        change = problem.next_state(x, u) - x - (problem.next_state(level, hover) - level)
        return vehicle.read(change, signals) / problem.dt

    def compare(cause: str, effect: str, found: Array, expected: Array, convention: str) -> None:
        if not np.linalg.norm(found - expected) <= _TOLERANCE * np.linalg.norm(expected):
            raise InputError(
                f"the model is not the multirotor that {GLUE} would fly: at a yaw of {yaw:.2g} rad, {cause} "
                f"gives {effect} of {_vector(found)}, and should give {_vector(expected)}. {convention}"
            )

    body = "forward-left-up" if vehicle.z_up else "forward-right-down"
    angles = (
        "angles are radians, in the order yaw, pitch, roll"
        if vehicle.euler
        else "the quaternion turns it into the world"
    )
    lift = up * GRAVITY * np.eye(3)[2]
    found = response(VELOCITY, level, vehicle.input((1 + _NUDGE) * vehicle.hover))
    cause = f"{_NUDGE:.0%} more {names['thrust']}"
    compare(cause, "an acceleration", found, _NUDGE * lift, "The thrust must be proportional to the force.")
    for axis, nudge in enumerate(_NUDGE * np.eye(3)):
        found = response(POSITION, vehicle.state(heading, nudge), hover)
        cause = f"{names[VELOCITY[axis]]} = {_NUDGE}"
        compare(cause, "a velocity", found, nudge, "Velocities must be along the world's axes.")
    for axis, nudge in enumerate(_NUDGE * np.eye(3)):
        if axis < 2:
            tilted = heading * Rotation.from_rotvec(nudge)
            found = response(VELOCITY, vehicle.state(tilted), hover)
            convention = (
                f"The body is {body}, and {angles}. A model that is linear about one yaw needs bounds on it."
            )
            compare(
                f"a {EULER[axis]} of {_NUDGE}",
                "an acceleration",
                found,
                tilted.apply(lift) - lift,
                convention,
            )
        x, u = level, vehicle.input(vehicle.hover, nudge)
        cause, convention = (
            f"{names[_RATE_INPUTS[axis]]} = {_NUDGE}",
            f"Rates are rad/s about the body: {body}.",
        )
        if RATES[axis] in vehicle.states:
            for _ in range(math.ceil(_RATE_LOOP / problem.dt)):
                x = problem.next_state(x, u)
            found = vehicle.read(x, [RATES[axis]])
            compare(cause, f"a {names[RATES[axis]]}", found, np.array([_NUDGE]), convention)
        after = problem.next_state(x, u)
        found = np.full(3, np.nan)
        if np.isfinite(after).all():
            found = (vehicle.attitude(x).inv() * vehicle.attitude(after)).as_rotvec() / problem.dt
        compare(cause, "a rate of turn", found, nudge, convention)


def _vector(values: Array) -> str:
    return "(" + ", ".join(f"{round(value, 3) + 0.0:.3g}" for value in values) + ")"
