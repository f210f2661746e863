"""What reading a log needs to know of a problem."""

from typing import Protocol

from .format import LogFormat


class Subject(Protocol):
    """The variables that a log is read for, and their step. `Problem` is one."""

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    variables: tuple[str, ...]
    parameters: dict[str, float]
    angle_indices: list[int]
    quaternion_indices: list[list[int]]
    dt: float
    delay: float
    log: LogFormat
