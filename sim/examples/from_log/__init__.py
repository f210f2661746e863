"""`hgpmpc init --from`: a problem file that fits a robot's own log."""

from __future__ import annotations

from pathlib import Path

import jinja2

from ....codegen.logs import LogFormat
from ....codegen.logs.recording import Recording
from ....codegen.logs.sources import Source
from ....runtime.errors import InputError
from .autopilots import flight_signals
from .ground import ground_robot, odometry_topics
from .multirotor import multirotor
from .probe import Draft


def draft_problem(log: Source) -> Draft:
    """Recognises the robot, and measures what its problem needs."""
    recording = Recording(log, LogFormat())
    advice = (
        "`hgpmpc logs` lists its signals; start from the nearest of the examples that `hgpmpc init` lists"
    )
    for vehicle in (opened.vehicle() for opened in recording.logs):
        if vehicle not in ("", "multirotor"):
            raise InputError(
                f"{recording.where}: is from a {vehicle}, for which no model is built in. {advice}"
            )
    if signals := flight_signals(recording):
        return multirotor(recording, signals)
    if odometry_topics(recording):
        return ground_robot(recording)
    raise InputError(
        f"{recording.where}: holds neither the height of a PX4, ArduPilot or Crazyflie multirotor, "
        f"nor a ROS robot's odometry. {advice}"
    )


def problem_text(draft: Draft) -> str:
    """The problem file. A log's own text enters it only as Python literals."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters["literal"] = _literal
    return environment.get_template(f"{draft.template}.py.jinja").render(**draft.values)


def _literal(text: str) -> str:
    return repr(text) if '"' in text or "'" in text else f'"{repr(text)[1:-1]}"'
