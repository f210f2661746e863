"""Time and memory of `hgpmpc fit`, reading included, as the log grows.

The log has 6 states, 2 inputs and 3 modes, and the problem learns 3 rates of 3 inputs each.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

PROBLEM = """
import casadi as ca
from hgpmpc.codegen import Problem

problem = Problem(
    name="scale", states=["x", "y", "z", "vx", "vy", "vz"], inputs=["a", "b"], dt=0.05, horizon=10,
    dynamics=lambda x, u: ca.vertcat(x[3:], u[0] - x[3], u[1] - x[4], u[0] - u[1] - x[5]), integrator="euler",
    weights={"a": 1, "b": 1}, residuals={rate: [rate, "a", "b"] for rate in ("vx", "vy", "vz")},
)
"""


def write_log(path, rows):
    rng, dt = np.random.default_rng(0), 0.05
    a, b = lfilter([0.3], [1, -0.95], rng.standard_normal((2, rows)))
    mode = np.arange(rows) // 2000 % 3
    residual = np.array([np.sin(a + mode), 0.3 * a * b * (mode - 1), np.tanh(b) * mode])
    push = np.array([a, b, a - b]) + residual + 0.1 * rng.standard_normal((3, rows))
    speed = lfilter([0, dt], [1, dt - 1], push)
    table = np.column_stack([np.arange(rows) * dt, *lfilter([0, dt], [1, -1], speed), *speed, a, b, mode])
    np.savetxt(path, table, "%.8g", ",", header="t,x,y,z,vx,vy,vz,a,b,mode", comments="")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="10,000 and 100,000 rows")
    sizes = (10_000, 100_000) if parser.parse_args().quick else (100_000, 300_000, 1_000_000)
    print("| Rows | Seconds | CPU seconds | Peak memory, MiB | Time and memory per row, against the first |")
    print("|---|---|---|---|---|")
    first = None
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "problem.py").write_text(PROBLEM)
        for rows in sizes:
            write_log(folder / "log.csv", rows)
            command = [sys.executable, "-m", "hgpmpc.cli", "fit", "problem.py", "log.csv", "-o", "model"]
            start = time.perf_counter()
            with (folder / "output.txt").open("w") as output:
                process = subprocess.Popen(command, cwd=folder, stdout=output, stderr=output)
                _, status, usage = os.wait4(process.pid, 0)
            seconds = time.perf_counter() - start
            if status:
                sys.exit((folder / "output.txt").read_text())
            cpu = usage.ru_utime + usage.ru_stime
            memory = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
            first = first or (cpu / rows, memory / rows)
            ratios = f"{cpu / rows / first[0]:.2f}, {memory / rows / first[1]:.2f}"
            print(f"| {rows:,} | {seconds:.1f} | {cpu:.1f} | {memory:.0f} | {ratios} |", flush=True)


if __name__ == "__main__":
    main()
