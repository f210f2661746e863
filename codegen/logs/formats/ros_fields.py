"""The numbers and texts in a ROS message, by name."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from operator import attrgetter
from typing import Any

import numpy as np

from ..limits import MAX_ARRAY_LENGTH
from ..topics import STAMP

Getter = Callable[[Any], Any]
"""Takes a field from a message. It raises `LookupError` if this message lacks the field."""
_NAMED_ENTRIES = ("sensor_msgs/msg/JointState", "tf2_msgs/msg/TFMessage", "tf/msg/tfMessage")


def has_named_entries(message_type: str) -> bool:
    """Whether messages of this type differ in what they hold, since several nodes share their topic."""
    return message_type in _NAMED_ENTRIES


def message_fields(message: Any) -> dict[str, tuple[Getter, bool]]:
    """How to get each field of such a message, and whether it is text.

    A time is in seconds. A joint is also found by its name, as "velocity.left_wheel", and a transform by its
    child frame, as "base_link.translation.x".
    """
    if not has_named_entries(message.__msgtype__):
        return dict(_walk(message, "", None, ""))
    if hasattr(message, "transforms"):
        fields = {STAMP: (lambda m: _seconds(m.transforms[0].header.stamp), False)}
        for entry in message.transforms:
            frame = entry.child_frame_id
            fields |= _walk(entry.transform, frame.strip("/").replace("/", "."), _transform(frame), "")
        return fields
    return dict(_walk(message, "", None, "")) | {
        f"{quantity}.{joint}": (_joint(quantity, joint), False)
        for quantity in ("position", "velocity", "effort")
        for joint in message.name[: len(getattr(message, quantity))]
    }


def _walk(value: Any, name: str, base: Getter | None, path: str) -> Iterator[tuple[str, tuple[Getter, bool]]]:
    """The fields in `value`, which is the attribute `path` of what `base` gives."""
    get = _getter(base, path)
    if dataclasses.is_dataclass(value):
        if hasattr(value, "nanosec") and hasattr(value, "sec"):
            yield name, (lambda message: _seconds(get(message)), False)
        for field in dataclasses.fields(value):
            # Constants have a default, and fields have none.
            if field.default is dataclasses.MISSING:
                inner = (f"{start}.{field.name}".lstrip(".") for start in (name, path))
                yield from _walk(getattr(value, field.name), next(inner), base, next(inner))
    elif isinstance(value, list | np.ndarray):
        for i, element in enumerate(value if len(value) <= MAX_ARRAY_LENGTH else ()):
            yield from _walk(element, f"{name}[{i}]", _element(get, i), "")
    else:
        yield name, (get, isinstance(value, str))


def _getter(base: Getter | None, path: str) -> Getter:
    if not path:
        return base or (lambda message: message)
    attribute = attrgetter(path)
    return attribute if base is None else lambda message: attribute(base(message))


def _seconds(time: Any) -> float:
    return time.sec + 1e-9 * time.nanosec


def _element(get: Getter, index: int) -> Getter:
    return lambda message: get(message)[index]


def _transform(frame: str) -> Getter:
    return lambda message: {entry.child_frame_id: entry for entry in message.transforms}[frame].transform


def _joint(quantity: str, joint: str) -> Getter:
    return lambda message: dict(zip(message.name, getattr(message, quantity), strict=False))[joint]
