"""The `c` back end: our own QP solver, specialised to the problem."""

from typing import Any

from ....problem.settings import ControllerSettings
from ...render import render
from ..files import BackendFiles

SOURCES = ("src/NAME_qp.c", "src/NAME_interior.c")


def backend_files(context: dict[str, Any]) -> BackendFiles:
    """The files that solve the QP."""
    name, budget = context["name"], context["p"].controller.max_iterations
    note = (
        f"max_iterations is {budget}, which is for solving: after a jump, a step can take hundreds of times "
        "the usual. Where it must end in time, set ControllerSettings(max_iterations=...), such as 34, and "
        "measure it with `hgpmpc sim --target`."
    )
    return BackendFiles(
        {p.replace("NAME", name): render(f"c/{p}.jinja", **context).encode() for p in SOURCES},
        notes=(note,) if budget >= ControllerSettings().max_iterations else (),
    )
