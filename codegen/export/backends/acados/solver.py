"""Generating acados's solver for a problem, and the C that feeds it."""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from .....runtime.errors import ToolError
from ....problem import Problem
from ...render import render
from . import ocp
from .installation import Installation


def solver_sources(problem: Problem, acados: Installation, options: ocp.SolverOptions) -> dict[str, bytes]:
    """NAME_acados.c, its header and acados's generated code, by their path in an export."""
    places = ocp.layout(problem, options)
    context = {
        "name": problem.name,
        "precision": "double",
        "problem": problem,
        "places": places,
        "options": options,
        "row_matrix": problem.rows.matrix[:, : len(problem.variables)],
        "feature_count": sum(map(len, problem.gp_indices)),
        "bounds_take_iterate": acados.takes("ocp_nlp_constraints_model_set", "ocp_nlp_out"),
        "iterate_takes_problem": acados.takes("ocp_nlp_out_set", "ocp_nlp_in"),
        "get_takes_config": acados.takes("ocp_nlp_get", "ocp_nlp_config"),
    }
    files = _generate(problem, acados, places, options)
    for part in ("h", "c"):
        text = render(f"acados/src/NAME_acados.{part}.jinja", **context)
        files[f"src/{problem.name}_acados.{part}"] = text.encode()
    return files


def _generate(
    problem: Problem, acados: Installation, places: ocp.Layout, options: ocp.SolverOptions
) -> dict[str, bytes]:
    name = f"{problem.name}_ocp"
    with tempfile.TemporaryDirectory(prefix="hgpmpc-acados-") as scratch:
        folder = Path(scratch)
        _copy_package(acados.package, folder / "acados_template")
        (folder / "request.json").write_text(json.dumps(ocp.request(problem, name, places, options)))
        ocp.step_function(problem, places).save(str(folder / "step.casadi"))
        environment = {
            **os.environ,
            "ACADOS_SOURCE_DIR": str(acados.root),
            "ACADOS_PYTHON_INTERFACE_PATH": str(folder / "acados_template"),
            "TERA_PATH": str(acados.renderer),
            "MPLBACKEND": "agg",
        }
        done = subprocess.run(
            [sys.executable, "-c", Path(__file__).with_name("worker.py").read_text(encoding="utf-8")],
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
        )
        if done.returncode:
            raise ToolError(f"acados_template ({acados.package}) failed: {_reason(done.stderr)}")
        return _collect(folder / "generated", name)


def _copy_package(package: Path, target: Path) -> None:
    """Copy acados_template, and multiply out "(a or b) and c", which older renderers cannot parse."""
    shutil.copytree(package, target, ignore=shutil.ignore_patterns("matlab_*"), copy_function=shutil.copyfile)
    grouped = re.compile(r"(\{%-? if )\(([^()]+) or ([^()]+)\) and ([^()%]+?)( -?%\})")
    for template in (target / "c_templates_tera").glob("*.in.c"):
        template.write_text(grouped.sub(r"\1\2 and \4 or \3 and \4\5", template.read_text("utf-8")), "utf-8")


def _reason(errors: str) -> str:
    """The exception that ended the worker, without the calls that led to it."""
    ending = errors.rpartition("Traceback (most recent call last):")[2]
    reason = " ".join(line for line in ending.splitlines() if line and not line.startswith(" "))[-600:]
    if "No module named" in reason:
        reason += ". Install the packages that your acados_template requires into this Python environment."
    return reason or "it gave no reason"


def _collect(generated: Path, name: str) -> dict[str, bytes]:
    """The solver and its model, all in src/; acados's example programs and makefiles are left behind."""
    files = {}
    for path in sorted([*generated.glob(f"acados_solver_{name}.[ch]"), *generated.glob("*/*.[ch]")]):
        if not path.name.endswith("_hess.c"):  # Gauss-Newton needs no second derivatives
            flattened = re.sub(rf'(#include ")({name}_\w+/)'.encode(), rb"\1", path.read_bytes())
            files[f"src/{path.name}"] = flattened
    return files
