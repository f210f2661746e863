"""The `c` back end: our own QP solver, specialised to the problem."""

from typing import Any

from ...render import render
from ..files import BackendFiles

SOURCES = ("src/NAME_qp.c", "src/NAME_interior.c")


def backend_files(context: dict[str, Any]) -> BackendFiles:
    """The files that solve the QP."""
    name = context["name"]
    return BackendFiles(
        {p.replace("NAME", name): render(f"c/{p}.jinja", **context).encode() for p in SOURCES}
    )
