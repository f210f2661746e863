"""Opening a link by its name."""

import runpy
from collections.abc import Mapping, Sequence
from pathlib import Path

from ..errors import InputError
from .interface import Link


def open_link(
    kind: str, address: str | None, states: Sequence[str], inputs: Sequence[str], options: Mapping[str, str]
) -> Link:
    """Open the built-in link `kind`, or call `open_link` in the Python file that `kind` names."""
    if kind == "mavlink":
        from .mavlink import open_mavlink

        return open_mavlink(address, states, inputs, options)
    if kind == "ros2":
        from .ros2 import open_ros2

        return open_ros2(address, states, inputs, options)
    if not Path(kind).is_file():
        raise InputError(
            f"--link {kind}: expected `mavlink` or a Python file that defines `open_link`, or `ros2`"
        )
    try:
        opener = runpy.run_path(kind).get("open_link")
        link = opener(address, states, inputs, options) if callable(opener) else None
    except Exception as error:
        raise InputError(f"{kind}: {type(error).__name__}: {error}") from error
    if not isinstance(link, Link):
        raise InputError(
            f"{kind}: must define open_link(address, states, inputs, options), "
            "which returns an object with read(), send(u) and close()"
        )
    return link
