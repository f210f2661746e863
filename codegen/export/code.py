"""The part of an export that a new map leaves as it was. It takes seconds to write, so it can be kept."""

import json
from dataclasses import asdict, dataclass
from typing import Any

from .backends.files import BackendFiles
from .compiled_gps import CompiledGps, GpError
from .render import render

PHASES = ("prepare", "correction", "map", "gp", "linearise", "margins", "solve")
EXPORT_ID = "@export id@"
"""Stands in the text until the text has been hashed."""
MAP_REMARK = "@map remark@"
"""Stands in the README for what it says of the map."""


@dataclass(frozen=True)
class Code:
    """Texts by their path in the export, and what was found while writing them."""

    texts: dict[str, str]
    guides: dict[str, str]
    """The README and the build file, which have no part in the export's id."""
    solver: BackendFiles
    """Less those of its files that are among `texts`."""
    gps: CompiledGps
    warnings: tuple[str, ...]
    options: tuple[str, ...]
    """The settings that can change at run time."""
    named_rows: tuple[str, ...]
    hidden: tuple[str, ...]
    further_weights: tuple[str, ...]
    largest_states: tuple[float, ...]
    noisy: tuple[int, ...]
    """The constraints whose deviations are tabulated along a reference."""

    def to_bytes(self) -> bytes:
        """Only for a back end that brings no files of its own."""
        return json.dumps(asdict(self)).encode()

    @classmethod
    def from_bytes(cls, content: bytes) -> "Code":
        fields = json.loads(content, object_hook=_with_tuples)
        gps = fields["gps"] | {"errors": tuple(GpError(**error) for error in fields["gps"]["errors"])}
        return cls(**fields | {"solver": BackendFiles(**fields["solver"]), "gps": CompiledGps(**gps)})


def _with_tuples(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: tuple(value) if isinstance(value, list) else value for name, value in fields.items()}


def sealed(texts: dict[str, str], name: str) -> dict[str, str]:
    """The texts, with a check in each C file of src/ that the header is of the same export."""
    check = render("c/src/same_export.c.jinja", name=name, export_id=EXPORT_ID)
    return {
        path: text + check * (path.startswith("src/") and path.endswith(".c")) for path, text in texts.items()
    }
