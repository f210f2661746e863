"""Runs acados_template, as a script in a process of its own.

acados_template changes the working directory, prints, and may exit or start a download. This script reads
request.json and step.casadi from the working directory and leaves the solver's code in generated/.
"""

import json
import os
import shlex
import sys
from pathlib import Path
from typing import Any


def assign(target: Any, name: str, value: Any) -> None:
    """Set an attribute that must exist: acados_template would ignore a misspelt one."""
    if not hasattr(target, name):
        raise AttributeError(f"this acados_template has no {type(target).__name__}.{name}")
    setattr(target, name, value)


def main() -> None:
    """Generate the solver."""
    sys.path.insert(0, os.getcwd())
    import acados_template
    import casadi as ca
    import numpy as np

    # The renderer's path goes into a shell command, and the original would fetch a newer renderer.
    acados_template.utils.get_tera = lambda *_, **__: shlex.quote(os.environ["TERA_PATH"])

    request = json.loads(Path("request.json").read_text())
    step = ca.Function.load("step.casadi")
    ocp = acados_template.AcadosOcp()
    model = ocp.model
    model.name = request["name"]
    model.x, model.u, model.p = (ca.SX.sym(name, step.size1_in(i)) for i, name in enumerate("xup"))
    model.disc_dyn_expr = step(model.x, model.u, model.p)
    ocp.parameter_values = np.zeros(step.size1_in(2))

    if hasattr(ocp, "name"):
        ocp.name = request["name"]
    if hasattr(ocp.solver_options, "N_horizon"):
        ocp.solver_options.N_horizon = request["horizon"]
    else:
        ocp.dims.N = request["horizon"]
    assign(getattr(ocp, "code_gen_options", ocp), "code_export_directory", os.path.abspath("generated"))
    for part in ("cost", "constraints", "solver_options"):
        for name, value in request[part].items():
            assign(getattr(ocp, part), name, np.array(value) if isinstance(value, list) else value)
    if hasattr(ocp.cost, "zl_0"):  # older releases take the first stage's slack weights from the others'
        for name, value in request["first_cost"].items():
            assign(ocp.cost, name, np.array(value))
    acados_template.AcadosOcpSolver.generate(ocp)


if __name__ == "__main__":
    main()
