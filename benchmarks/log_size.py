"""Time and peak memory of `hgpmpc fit` on logs of up to a million rows.

The log is a plain CSV for the quad2d example: nine columns of 17-digit numbers and a label, with every
row a training sample. Each figure is that of a whole process, start-up included.
"""

import argparse
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

SECONDS, GIGABYTES = 120, 2  # the most that a million rows may take
STRETCH = 50  # rows, after which a fresh start keeps the unstable plant in range


def write_log(problem_file: Path, path: Path, rows: int) -> None:
    """Short open-loop flights, with a different error of the learnt rate in each of three modes."""
    import numpy as np

    from hgpmpc.codegen import load_problem
    from hgpmpc.codegen.logs import write_csv

    problem, random, flights = load_problem(problem_file), np.random.default_rng(0), rows // STRETCH
    modes = np.arange(flights) % 3
    x = np.empty((flights, STRETCH, problem.nx))
    u = random.normal(0.132, 0.001, (flights, STRETCH, problem.nu))
    x[:, 0] = random.uniform(-4, 4, (flights, problem.nx))
    for k in range(STRETCH - 1):
        error = (modes - 1) * np.sin(x[:, k, problem.gp_indices[0][0]]) + random.normal(0, 0.1, flights)
        x[:, k + 1] = problem.next_state(x[:, k], u[:, k])
        x[:, k + 1, problem.rate_indices[0]] += problem.dt * error
    columns = dict(zip(problem.variables, np.concatenate([x, u], axis=2).reshape(rows, -1).T, strict=True))
    t = (np.arange(rows) + 10 * (np.arange(rows) // STRETCH)) * problem.dt
    write_csv(path, {"t": t, **columns, "mode": np.array(["red", "green", "blue"])[modes.repeat(STRETCH)]})


def write_binary_log(kind: str, folder: Path, rows: int) -> None:
    """A log of three signals in one of the binary formats, and a problem that reads it."""
    import numpy as np
    from log_formats import WRITERS

    start = WRITERS[kind](
        folder / "log", 1 + 0.01 * np.arange(rows), np.random.default_rng(0).normal(size=(rows, 3))
    )
    (folder / "problem.py").write_text(
        "from hgpmpc.codegen import LogFormat, Problem\n"
        "problem = Problem(name='p', states=['x', 'y'], inputs=['z'], dynamics=lambda x, u: x + u, dt=0.01,\n"
        f"    horizon=5, weights={{'z': 1}}, log=LogFormat({{name: '{start}' + name for name in 'xyz'}}))\n"
    )


def in_own_process(write: Callable[..., None], *arguments: object) -> None:
    """A child's peak memory starts from its parent's, so the parent must stay small."""
    writer = multiprocessing.get_context("spawn").Process(target=write, args=arguments)
    writer.start()
    writer.join()
    if writer.exitcode:
        sys.exit("the log could not be written")


def read_formats(rows: int) -> None:
    from log_formats import WRITERS

    print(f"| {rows:,} rows of | Reading (CPU s) | Peak memory (GB) |\n|---|--:|--:|")
    for kind in WRITERS:
        with tempfile.TemporaryDirectory() as scratch:
            in_own_process(write_binary_log, kind, Path(scratch), rows)
            _, cpu, memory = measure("logs", f"{scratch}/log", "--problem", f"{scratch}/problem.py")
        print(f"| {kind} | {cpu:.1f} | {memory:.2f} |", flush=True)
        if cpu > SECONDS or memory > GIGABYTES:
            sys.exit(f"over the budget of {SECONDS} s and {GIGABYTES} GB")


def measure(*arguments: object) -> tuple[float, float, float]:
    """Wall seconds, CPU seconds and peak gigabytes of one command."""
    start = time.perf_counter()
    command = [sys.executable, "-m", "hgpmpc.cli", *map(str, arguments)]
    with tempfile.TemporaryFile("w+") as errors:
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=errors)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            errors.seek(0)
            sys.exit(errors.read())
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, peak / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="10,000 and 100,000 rows only")
    parser.add_argument("--formats", action="store_true", help="read each binary format instead")
    options = parser.parse_args()
    sizes = [10_000, 100_000] if options.quick else [100_000, 300_000, 1_000_000]
    if options.formats:
        return read_formats(sizes[-1])
    print("| Rows | File (MB) | Reading alone (s) | `fit` (s) | `fit` (CPU s) | Peak memory (GB) |")
    print("|--:|--:|--:|--:|--:|--:|")
    results = []
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        measure("init", "quad2d", folder / "example")
        problem, log = folder / "example/problem.py", folder / "log.csv"
        for rows in sizes:
            in_own_process(write_log, problem, log, rows)
            reading = measure("logs", log, "--problem", problem)[0]
            wall, cpu, memory = measure("fit", problem, log, "-o", folder / f"model{rows}")
            results.append((wall, cpu, memory))
            size = log.stat().st_size / 1e6
            print(
                f"| {rows:,} | {size:.0f} | {reading:.1f} | {wall:.1f} | {cpu:.1f} | {memory:.2f} |",
                flush=True,
            )
    growth = sizes[-1] / sizes[0]
    _, more_cpu, more_memory = (last / first for first, last in zip(results[0], results[-1], strict=True))
    print(f"\n{growth:.0f} times the rows take {more_cpu:.1f} times the CPU time", end=" ")
    print(f"and {more_memory:.1f} times the memory.")
    if wall > SECONDS or memory > GIGABYTES or max(more_cpu, more_memory) > growth:
        sys.exit(f"over the budget of {SECONDS} s, {GIGABYTES} GB and linear growth")


if __name__ == "__main__":
    main()
