"""A million steps of seeded random and hostile input, driven from C, with every answer checked.

hostile/driver.c makes the input and checks the limits and statuses. For every step reported as solved,
hostile/judge.h checks the plan against CasADi's model and solves the same QP again in double precision.
"""

import argparse
import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import casadi as ca
import numpy as np

from hgpmpc.codegen.export import export
from hgpmpc.codegen.model import Model
from hgpmpc.codegen.problem.residual import stage_step
from hgpmpc.codegen.problem.trim import regulator
from hgpmpc.runtime import Status
from hgpmpc.runtime.library import FLAGS

SOURCES = Path(__file__).with_suffix("")
SHARES = {"quad2d": 0.25, "quad3d": 0.2, "planar": 0.2, "rover": 0.2, "quad2d-nominal": 0.15}
"""Of the steps. Only a controller that learns nothing reuses its last QP."""


def judge_model(problem):
    """C for the next state and its Jacobian, given z and a stage's [mean, slope, anchor]."""
    z, features = ca.SX.sym("z", problem.nx + problem.nu), sum(map(len, problem.gp_indices))
    residual = ca.SX.sym("residual", len(problem.rates) + 2 * features + 1)
    parts = ca.vertsplit(residual, np.cumsum([0, len(problem.rates), features, features, 1]).tolist())
    next_state = stage_step(problem)(z[: problem.nx], z[problem.nx :], problem.parameter_values, *parts[:3])
    generator = ca.CodeGenerator("judge_model")
    generator.add(
        ca.Function(
            "judge_model", [z, residual], [ca.densify(next_state), ca.densify(ca.jacobian(next_state, z))]
        )
    )
    return generator.dump()


def problem_header(problem, filtered):
    """The user's own limits over w = [x, the input before, u], and the ranges that inputs are drawn from."""
    nx, nu, rows = problem.nx, problem.nu, problem.rows
    limited = np.isfinite(problem.rate_lower) | np.isfinite(problem.rate_upper)
    of_inputs = np.eye(nu, nx + 2 * nu, nx + nu)
    of_rates = (of_inputs - np.eye(nu, nx + 2 * nu, nx))[limited]
    faces = np.vstack([of_inputs, np.insert(rows.matrix, [nx] * nu, 0, axis=1), of_rates])
    trim = regulator(problem)
    boxed = np.isfinite(problem.upper - problem.lower)
    span = np.where(boxed, problem.upper - problem.lower, 6.0)
    middle = np.r_[trim.x, trim.u]
    inside = np.flatnonzero(boxed[:nx])
    middle[inside] = (problem.lower[inside] + problem.upper[inside]) / 2
    arrays = {
        "constraint_faces": faces,
        "constraint_lower": np.r_[problem.lower[nx:], rows.lower, problem.dt * problem.rate_lower[limited]],
        "constraint_upper": np.r_[problem.upper[nx:], rows.upper, problem.dt * problem.rate_upper[limited]],
        "constraint_scale": np.abs(faces) @ np.r_[span, span[nx:]],
        "uses_inputs": faces[:, nx:].any(axis=1),
        "on_inputs": ~faces[:, :nx].any(axis=1),
        "gp_input": [*(index for indices in problem.gp_indices for index in indices), 0],
        "middle": middle,
        "span": span,
        "is_angle": np.isin(range(nx), problem.angle_indices),
        "is_position": np.isin(range(nx), problem.map_indices),
    }
    lines = [
        f'#include "{problem.name}_internal.h"',
        f"#define PUBLIC(call) {problem.name}_##call",
        f"#define OPTIONS {problem.name}_options_t",
        f"enum {{ LIMITS = {len(problem.limits)}, DELAYED = {int(problem.delay > 0)} }};",
        f"enum {{ FILTERED = {int(filtered)} }};",
        f"enum {{ DEFAULT_ITERATIONS = {min(problem.controller.max_iterations, 200)} }};",
        "int judge_model(const double **in, double **out, long long *, double *, int);",
    ]
    for name, values in arrays.items():
        numbers = ", ".join(repr(float(v)).replace("inf", "INFINITY") for v in np.ravel(values))
        lines.append(f"static const double {name}[] = {{{numbers}}};")
    return "\n".join(lines) + "\n"


def build_driver(problem, exported, scratch, flags=(*FLAGS, "-march=native")):
    """Compile the driver against the sources in `exported`, and return the program."""
    scratch.mkdir(parents=True, exist_ok=True)
    filtered = "_smooth(" in (exported / "src" / f"{problem.name}.c").read_text()  # as a noisy estimate is
    (scratch / "problem.h").write_text(problem_header(problem, filtered))
    (scratch / "judge_model.c").write_text(judge_model(problem))
    includes = [f"-I{folder}" for folder in (scratch, exported / "include", exported / "src")]
    sources = [SOURCES / "driver.c", scratch / "judge_model.c", *sorted(exported.glob("src/*.c"))]
    subprocess.run(["cc", *flags, *includes, *sources, "-lm", "-o", scratch / "driver"], check=True)
    return scratch / "driver"


def drive(program, steps, seed):
    """The driver's counts, and what it said of the first faults. A crash raises an error."""
    done = subprocess.run([program, str(steps), str(seed)], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{program} {steps} {seed} ended with code {done.returncode}:\n{done.stderr}")
    return json.loads(done.stdout), done.stderr


def main():
    from study_common import conclude, print_table
    from workloads import learnt_model, work_folder

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1_000_000)
    parser.add_argument("--quick", action="store_const", dest="steps", const=20_000, help="20,000 steps")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument(
        "--folder", type=Path, help="keep the models and programs here, and use its models again"
    )
    flags = parser.parse_args()
    with work_folder(flags.folder) as folder, ThreadPoolExecutor(flags.workers) as pool:
        jobs = {}
        for name, share in SHARES.items():
            model = learnt_model(name.removesuffix("-nominal"), folder)
            if name.endswith("-nominal"):
                model = Model.nominal(model.problem.replace(residuals={}, map_over=[]))
            model = model.replace(problem=model.problem.replace(lag={}))  # the judge knows no hidden states
            export(model, folder / name)
            program = build_driver(model.problem, folder / name, folder / f"{name}-hostile")
            jobs[name] = pool.submit(drive, program, round(share * flags.steps), flags.seed)
        rows, missed = [], []
        for name, job in jobs.items():
            counts, details = job.result()
            print(*(f"{name}: {line}\n" for line in details.splitlines()), sep="", end="", file=sys.stderr)
            numbers = counts["steps"], *counts["statuses"], sum(counts["faults"].values())
            rows.append([f"`{name}`", *(f"{number:,}" for number in numbers)])
            missed += [
                f"{name}: {fault}, {count} times" for fault, count in counts["faults"].items() if count
            ]
    print_table(["Example", "Steps", *(f"`{status.name}`" for status in Status), "Faults"], rows)
    conclude(missed)


if __name__ == "__main__":
    main()
