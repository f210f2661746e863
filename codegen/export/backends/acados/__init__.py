"""The acados back end: the same controller, with acados's SQP-RTI and HPIPM as its solver."""

from typing import Any

from ....model import Model
from ...render import render
from ..files import BackendFiles
from .bundle import INCLUDE_DIRS, bundle
from .installation import find_acados
from .ocp import SolverOptions
from .solver import solver_sources


def backend_files(model: Model, context: dict[str, Any]) -> BackendFiles:
    """The files that take the place of the specialised solver in an export."""
    acados = find_acados()
    copy = bundle(acados)
    files = {
        **solver_sources(model.problem, acados, SolverOptions()),
        f"src/{model.problem.name}_qp.c": render("acados/src/NAME_qp.c.jinja", **context).encode(),
        **copy.files,
    }
    note = f"acados/ holds headers and libraries from {acados.root}, under their own licences."
    return BackendFiles(files, INCLUDE_DIRS, copy.libraries, (note,))
