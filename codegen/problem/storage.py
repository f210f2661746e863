"""A problem's arguments as plain data, and back. docs/formats.md describes the file."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

from ..logs.format import LogFormat
from .limits import Limit
from .mapper import MapperSettings
from .settings import ControllerSettings
from .tracing import Recorded


def to_plain(arguments: Mapping[str, Any], dynamics: Recorded, outputs: Recorded) -> dict[str, Any]:
    """What `Problem` was given, once checked, with its two functions as they were recorded."""
    a = arguments
    return {
        **{key: list(value) if isinstance(value, tuple) else value for key, value in a.items()},
        **{key: None if a[key] is None else a[key].tolist() for key in ("Q", "R", "P")},
        **{key: {name: _open(pair) for name, pair in a[key].items()} for key in ("bounds", "rate_limits")},
        "parameters": [[name, value] for name, value in a["parameters"].items()],
        "quaternions": [list(names) for names in a["quaternions"]],
        "limits": [
            [dict(i.terms), *_open((i.lower, i.upper)), i.name, i.terminal, i.penalty] for i in a["limits"]
        ],
        "residuals": {name: list(features) for name, features in a["residuals"].items()},
        "log": a["log"].to_json(),
        "mapper": a["mapper"].to_json(),
        "controller": dataclasses.asdict(a["controller"]),
        "dynamics": dynamics.nodes,
        "outputs": {"names": list(outputs.names), "operations": outputs.nodes} if outputs.names else None,
    }


def from_plain(data: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `Problem`. Format 1 has fewer, and its GPs were fitted outside the integrator."""
    sizes = (len(data["states"]), len(data["inputs"]), len(data["parameters"]))
    terms = tuple(name for name in data["residuals"] if name not in data["states"])
    outputs = data.get("outputs")
    return {
        "_added_after_step": bool(data["residuals"]),
        **data,
        "dynamics": Recorded(data["dynamics"], sizes, terms),
        "outputs": outputs and Recorded(outputs["operations"], sizes, names=tuple(outputs["names"])),
        "parameters": dict(data["parameters"]),
        "limits": [_limit(*entry) for entry in data["limits"]],
        "log": LogFormat.from_json(data["log"]),
        "mapper": MapperSettings.from_json(data["mapper"]),
        "controller": ControllerSettings(**data["controller"]),
    }


def _limit(
    terms: Any, lower: Any, upper: Any, name: str, terminal: bool = False, penalty: Any = None
) -> Limit:
    return Limit(terms, lower=lower, upper=upper, name=name, terminal=terminal, penalty=penalty)


def _open(pair: Sequence[float | None]) -> list[float | None]:
    return [side if side is not None and math.isfinite(side) else None for side in pair]
