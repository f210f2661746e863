"""The folder that an autopilot's own build takes in: the controller, the pilot, and the firmware's side."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ....runtime.errors import InputError
from ....runtime.link.hover import GRAVITY
from ....runtime.link.mavlink_signals import COMMANDED, MEASURED
from ....runtime.link.options import positive, refuse_unknown
from ....runtime.onboard.settings import LoopSettings
from ....runtime.result import Array
from ...problem import Problem
from ...problem.expansion import expand
from ...reference import Reference
from ...step.arguments import split_delay
from ..render import render, template_names
from .vehicle import GLUE, POSITION, VELOCITY, Vehicle, find_vehicle

PHASES = ("standing by", "taking over", "leading in", "running", "following", "holding", "braking", "ended")
OUTCOMES = {
    "none": "Nothing is in the way",
    "finished": "Every run was flown, and the vehicle has braked",
    "stopped": "The request was withdrawn",
    "control lost": "The operator or a failsafe took the vehicle",
    "not ready": "The vehicle is not in the air, or would not obey",
    "too far": "The reference is beyond the longest lead-in",
    "outside limits": "The vehicle is outside the problem's limits, or cannot stay within them",
    "wrong thrust": "The model's hover is not the vehicle's, or leaves the motors no room",
    "stale state": "The estimate is more than two steps old",
    "invalid estimate": "The estimator does not vouch for the state",
    "estimator reset": "The estimate has jumped",
    "large error": "The vehicle is too far from the reference",
    "large tilt": "It is 10 degrees past a bound on roll or pitch, or tilted by 75",
    "oscillation": "An input swings widely and evenly: the model may lack a lag or a delay",
    "no solution": "A step failed, or 80% of the last second's were not solved",
    "late": "No step has finished for three periods",
}
_REPORT_FIELDS = {
    **dict.fromkeys(("phase", "outcome", "status", "mode", "unknown_mode"), "uint8"),
    **dict.fromkeys(("iterations", "runs", "skipped"), "uint16"),
    **{"latency_us": "uint32", "error": "float32", "learnt_share": "float32"},
}
# Bytes of stack for the solver's task. By GCC's call graph, a learnt quad3d's deepest calls take 2,300 with
# its 11 states, hidden ones included, and each further state adds 90. PX4's task also holds the messages.
_STACK_BYTES, _STACK_STATES, _STACK_PER_STATE, _PX4_STACK = 3200, 11, 128, 2048
_CRAZYFLIE_RAM = 39_500  # bytes that firmware 2026.08 and the app leave for an instance and its reference
_RAM_TO_SPARE = 8192
_CRAZYFLIE_WEIGHT = (0.2, 0.45)  # N, with and without decks and larger motors
_CRAZYFLIE_THRUST = 0.48  # N, with the stock motors
_LONGEST_LOG_NAME = 16  # the Crazyflie's 24 characters, less those of hgp_step
_RESERVED = (  # the log's own fields, and those keywords that could pass for a signal's name
    "timestamp time_us and auto case char class default delete do double float for if int long new not or "
    "short signed switch this true false"
)
_MOST_ITERATIONS = 100  # several times quad3d's budget, which is sized for a Cortex-M4F
_MOST_THROTTLE = 0.9  # the rest is left to the rate controller
_THRUST_ROOM = 1.1  # by this factor, the thrust must be able to rise and fall from a hover
_SPEED, _TURN_RATE, _ACCELERATION, _BRAKING = 1.5, 0.7, 1.5, 3.0  # the peaks of a lead-in, and of braking
_USABLE = 0.7  # of a limit; the rest is left to feedback
_NEAR, _NEAR_HEADING = 0.5, math.pi / 4  # a reference that ends this near its start is a closed lap
_STEEPEST = math.radians(75)


@dataclass(frozen=True)
class _Firmware:
    z_up: bool
    home: str
    """The folder of the firmware's side, which holds controller/."""
    files: Mapping[str, str]
    """The template of each file."""
    context: Mapping[str, Any]


_MODULE = "src/modules/hgpmpc/"
_TARGETS = {
    "crazyflie": _Firmware(
        True,
        "",
        {name: name for name in ("app.c", "Kbuild", "app-config", "config.txt")},
        {"follows_drift": False},
    ),
    "px4": _Firmware(
        False,
        _MODULE,
        {
            **{_MODULE + name: name for name in ("hgpmpc.c", "module.yaml")},
            **{f"msg/{name}": name for name in ("HgpStatus.msg", "HgpStep.msg")},
            f"{_MODULE}CMakeLists.txt": "module.cmake",
            "src/CMakeLists.txt": "modules.cmake",
            "msg/CMakeLists.txt": "messages.cmake",
            "logger_topics.txt": "logger_topics.txt",
        },
        {
            "follows_drift": True,
            "subscribed": [
                *("vehicle_local_position", "vehicle_attitude", "vehicle_angular_velocity", "vehicle_status"),
                *("vehicle_control_mode", "vehicle_land_detected", "hover_thrust_estimate"),
            ],
            "published": [
                *(
                    "offboard_control_mode",
                    "vehicle_rates_setpoint",
                    "trajectory_setpoint",
                    "vehicle_command",
                ),
                *("hgp_status", "hgp_step"),
            ],
        },
    ),
}
FIRMWARES = tuple(_TARGETS)


@dataclass(frozen=True)
class Glue:
    """A problem that has been found to fit a firmware."""

    firmware: str
    context: Mapping[str, Any]
    free_ram: float
    warnings: tuple[str, ...]
    notes: tuple[str, ...]

    def files(self, exported: Mapping[str, bytes]) -> dict[str, bytes]:
        """The firmware's folder, by path in the export. It has its own copy of the controller."""
        target, name = _TARGETS[self.firmware], self.context["name"]
        code = {
            path.partition("/")[2]: text
            for path, text in exported.items()
            if re.match("(include|src)/", path)
        }
        for file in template_names("firmware/pilot"):
            code[file.replace("NAME", name, 1)] = render(
                f"firmware/pilot/{file}.jinja", **self.context
            ).encode()
        context = {**self.context, "sources": sorted(file for file in code if file.endswith(".c"))}
        files = {f"{target.home}controller/{file}": text for file, text in code.items()}
        templates = {path: f"{self.firmware}/{file}" for path, file in target.files.items()}
        for path, template in {**templates, "README.md": "README.md"}.items():
            files[path] = render(f"firmware/{template}.jinja", **context).encode()
        return {f"{self.firmware}/{path}": text for path, text in files.items()}

    def check_memory(self, instance: int) -> None:
        """Refuse an instance of this many bytes if the firmware would be left with too little RAM."""
        problem = self.context["p"]
        room = self.free_ram - _RAM_TO_SPARE - 4 * (problem.horizon + 1) * len(problem.variables)
        room -= self.context["stack_bytes"] - _STACK_BYTES
        if instance > room:
            raise InputError(
                f"an instance takes {instance:,} bytes, and the Crazyflie has room for "
                f"{room:,.0f} if {_RAM_TO_SPARE:,} are to stay free. Shorten the horizon; or trim the "
                f"firmware, and raise --option free_ram from {self.free_ram:.0f} by what that saves"
            )


def plan_glue(
    problem: Problem,
    firmware: str,
    reference: Reference | None,
    options: Mapping[str, str],
    has_budget: bool = False,
) -> Glue:
    """Check that the problem and the reference can fly on `firmware`, or say why not."""
    if firmware not in _TARGETS:
        raise InputError(f"the firmware must be {' or '.join(FIRMWARES)}, not {firmware!r}")
    target, is_crazyflie = _TARGETS[firmware], firmware == "crazyflie"
    numbers = ["full_thrust", "max_error", "max_distance", *["free_ram"] * is_crazyflie]
    refuse_unknown(options, ("frame", *numbers, *MEASURED, *COMMANDED), GLUE)
    vehicle = find_vehicle(problem, options)
    _check_names(problem, _LONGEST_LOG_NAME if is_crazyflie else math.inf)
    max_error = positive(options, "max_error", LoopSettings.max_error)
    full_thrust = positive(options, "full_thrust", 0.0)
    whole, fraction = split_delay(problem)
    more_stack = _STACK_PER_STATE * max(0, expand(problem).nx - _STACK_STATES)
    context = {
        "name": problem.name,
        "precision": "single",
        "firmware": firmware,
        "p": problem,
        "v": vehicle,
        "autopilot_z_up": target.z_up,
        "delay": {"whole": whole, "fraction": fraction},
        "unsolved_steps": max(10, round(1 / problem.dt)),
        "flight_phases": PHASES,
        "outcomes": OUTCOMES,
        "report_fields": _REPORT_FIELDS,
        "stack_bytes": _STACK_BYTES + more_stack + (0 if is_crazyflie else _PX4_STACK),
        "most_throttle": _MOST_THROTTLE,
        "thrust_room": _THRUST_ROOM,
        "full_thrust": full_thrust,
        "max_error": max_error,
        "max_distance": positive(options, "max_distance", LoopSettings.max_distance),
        **_route_limits(vehicle),
        **_reference_context(problem, vehicle, reference, max_error),
        **target.context,
    }
    notes = (
        _thrust_note(problem, vehicle, full_thrust, is_crazyflie),
        f"See {firmware}/README.md in the export.",
    )
    free_ram = positive(options, "free_ram", _CRAZYFLIE_RAM) if is_crazyflie else math.inf
    return Glue(firmware, context, free_ram, _warnings(problem, vehicle, is_crazyflie, has_budget), notes)


def _warnings(problem: Problem, vehicle: Vehicle, is_crazyflie: bool, has_budget: bool) -> tuple[str, ...]:
    found = []
    if problem.varying:
        found.append(f"nothing in {GLUE} sets {', '.join(problem.varying)}, so the problem's values hold")
    if not (is_crazyflie or "wx" in vehicle.states or problem.delay or problem.lag):
        found.append(
            "the model has no lag or delay, but PX4's rates follow slowly: the vehicle may oscillate"
        )
    work = problem.controller.max_iterations * problem.controller.sqp_iterations
    if work > _MOST_ITERATIONS and not has_budget:
        found.append(
            f"a hard step may take {work} iterations, and one that is late ends the flight: "
            "bound it with `--target cortex-m4 --budget INSTRUCTIONS`"
        )
    return tuple(found)


def _check_names(problem: Problem, longest: float) -> None:
    for name in problem.variables:
        if name in _RESERVED.split() or not name[0].isalpha() or len(name) > longest:
            rule = f" of at most {longest} characters" * (longest < math.inf)
            raise InputError(
                f"{name!r} cannot name a field of the firmware's log, which takes names{rule} that start "
                "with a letter, other than timestamp, time_us and the keywords of C++"
            )


def _thrust_note(problem: Problem, vehicle: Vehicle, full_thrust: float, is_crazyflie: bool) -> str:
    """How the thrust is scaled. Refuses a scale at which the vehicle could not fly."""
    name, hover = problem.inputs[vehicle.inputs.index("thrust")], vehicle.hover
    hovers = f"The model hovers at {name} = {hover:.4g}"
    lower, upper = vehicle.bounds["thrust"]
    if not lower * _THRUST_ROOM < hover < upper / _THRUST_ROOM:
        raise InputError(f"the model hovers at {name} = {hover:.4g}, which its bounds leave no room around")
    if full_thrust:
        if not 0.15 < hover / full_thrust < 0.8:
            raise InputError(
                f"--option full_thrust: the model would hover at a throttle of {hover / full_thrust:.0%}"
            )
        return f"{hovers}, a throttle of {hover / full_thrust:.0%}."
    if not is_crazyflie:
        return f"{hovers}, which is sent as MPC_THR_HOVER."
    if not _CRAZYFLIE_WEIGHT[0] < hover < _CRAZYFLIE_WEIGHT[1]:
        raise InputError(
            f"the model hovers at {name} = {hover:.4g}, which is not a Crazyflie's weight in newtons. "
            f"Give the value of {name} at full throttle with --option full_thrust=NUMBER"
        )
    most = min(upper, _MOST_THROTTLE * _CRAZYFLIE_THRUST)
    return f"{hovers}, taken as newtons. With the stock motors, it will be kept below {most:.3g}."


def _route_limits(vehicle: Vehicle) -> dict[str, float]:
    def within(wanted: float, signals: tuple[str, ...], scale: float = 1.0) -> float:
        sides = [abs(side) for signal in signals for side in vehicle.bounds.get(signal, ())]
        return min([wanted, *(_USABLE * scale * side for side in sides if side)])

    return {
        "top_speed": within(_SPEED, VELOCITY),
        "top_turn_rate": within(_TURN_RATE, ("wz", "yaw_rate")),
        "top_acceleration": within(_ACCELERATION, ("roll", "pitch"), GRAVITY),
        "braking": within(_BRAKING, ("roll", "pitch"), GRAVITY),
    }


def _reference_context(
    problem: Problem, vehicle: Vehicle, reference: Reference | None, max_error: float
) -> dict[str, Any]:
    if reference is None:
        return {"reference": None, "closed": False, "least_upright": math.cos(_STEEPEST)}
    rows: Array = np.hstack([reference.x, reference.u])
    rows = rows[[0, 0]] if len(rows) == 1 else rows
    position = vehicle.read(rows, POSITION)
    kinks = np.linalg.norm(np.diff(position[[0, *range(len(rows))]], 2, axis=0), axis=1)
    if kinks.max() > max_error / 2:
        raise InputError(
            f"the reference jumps by {kinks.max():.2g} m at {(kinks.argmax() + 1) * problem.dt:.3g} s, and "
            f"a flight ends {max_error:g} m from it. Smooth it with `hgpmpc reference`, "
            "or raise --option max_error"
        )
    try:
        attitude = vehicle.attitude(rows)
    except ValueError:
        raise InputError("the reference has a quaternion of length 0") from None
    gap = math.dist(position[0], position[-1])
    turn = (attitude[0].inv() * attitude[-1]).magnitude()
    is_aerobatic = attitude.as_matrix()[:, 2, 2].min() < math.cos(_STEEPEST / 2)
    return {
        "reference": rows,
        "closed": gap <= min(_NEAR, max_error / 2) and turn <= _NEAR_HEADING,
        "least_upright": -2.0 if is_aerobatic else math.cos(_STEEPEST),
    }
