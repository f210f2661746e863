"""What the on-board GPs cost on an emulated Cortex-M4F, for 3 modes with 3 rates each.

The residual is quadratic drag in a wind that differs by mode, with noise of a tenth of its deviation.
The figures are instructions and bytes, so they do not depend on the machine's load.
"""

import argparse
import struct
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from hgpmpc import templates
from hgpmpc.codegen import Problem
from hgpmpc.codegen.export.gp_code import compile_gps
from hgpmpc.codegen.fitting import fit
from hgpmpc.codegen.gp.samples import Samples
from hgpmpc.sim.cortex.emulator import Emulator
from hgpmpc.sim.cortex.targets import COMPILER, OPTIMISATION, SIZE, find_target

STATES = ["v0", "v1", "v2", "v3"]
HEADER = "typedef float real;\n#define REAL(x) x##f\n#define NOINLINE __attribute__((noinline))\n"
HARNESS = """
#include "board.h"
void drag_gp(int mode, const float *features, float *mean, float *variance, float *slope);
static void serve(void) {
    static float features[12] = {0.1f, 0.2f, 0.3f, 0.4f, 0.1f, 0.2f, 0.3f, 0.4f, 0.1f, 0.2f, 0.3f, 0.4f};
    static float mean[3], variance[3], slope[12];
    uint32_t ticks[3] = {calibrate(500000)};
    for (int with = 0; with < 2; with++) {
        const uint32_t start = SYSTICK_VALUE;
        for (int i = 0; i < 300; i++) drag_gp(i % 3, features, mean, with ? variance : NULL, slope);
        ticks[1 + with] = ticks_since(start);
    }
    transfer(SYS_WRITE, open_file("replies", 7, OPEN_WRITE), ticks, sizeof ticks);
    transfer(SYS_READ, open_file("requests", 8, OPEN_READ), ticks, sizeof ticks);
}
"""


def fitted(inputs, count):
    problem = Problem(
        name="drag",
        states=STATES,
        inputs=["u"],
        dynamics=lambda x, u: 0 * x + u,
        dt=0.05,
        horizon=15,
        weights={"u": 1},
        residuals={STATES[i]: (STATES[i:] + STATES[:i])[:inputs] for i in range(3)},
    )
    rng, runs = np.random.default_rng(0), []
    for mode in "abc":
        z, wind = rng.uniform(-2, 2, (count, 5)), rng.uniform(-3, 3, 5)
        air = [(z - wind)[:, indices] for indices in problem.gp_indices]
        drag = np.column_stack([-part[:, 0] * np.linalg.norm(part, axis=1) for part in air])
        drag += 0.1 * drag.std(axis=0) * rng.standard_normal(drag.shape)
        runs.append(Samples(mode, np.arange(count), z, drag, np.full(count, mode), np.arange(count), mode))
    return fit(problem, runs)[0]


def measure(source):
    """Return the flash in bytes, and the instructions for one GP without and with its variance."""
    target, support = find_target("cortex-m4"), Path(templates.__file__).parent / "cortex"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for file, text in {"drag_internal.h": HEADER, "gp.c": source, "harness.c": HARNESS}.items():
            (folder / file).write_text(text)
        compiler = [COMPILER, *target.flags, *OPTIMISATION, f"-I{support}"]
        subprocess.run([*compiler, "-c", "gp.c", "harness.c"], cwd=folder, check=True)
        linking = ["-nostartfiles", "-T", support / "image.ld", "harness.o", "gp.o", "-o", "image.elf"]
        subprocess.run([*compiler, *linking], cwd=folder, check=True)
        flash = int(subprocess.check_output([SIZE, "gp.o"], cwd=folder, text=True).splitlines()[1].split()[0])
        emulator = Emulator(folder / "image.elf", target)
        try:
            million, *ticks = struct.unpack("<3I", emulator.receive(12))
        finally:
            emulator.close()
    return flash, *(1e6 * value / million / 900 for value in ticks)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only 600 samples, and 1 or 3 inputs")
    cases = [(1, 200), (1, 20_000), (2, 600), (3, 200), (3, 600), (3, 20_000), (4, 600)]
    if parser.parse_args().quick:
        cases = [(1, 600), (3, 600)]
    print("| Inputs | Samples | Largest form | Worst error | Flash | Mean and slope | With variance |")
    print("|---|---|---|---|---|---|---|")
    for inputs, count in cases:
        compiled = compile_gps(fitted(inputs, count), "single", 0.05)
        form = max(compiled.errors, key=lambda error: error.bytes).form
        worst = max(max(error.mean, error.deviation) for error in compiled.errors)
        flash, mean, both = measure(compiled.source)
        print(
            f"| {inputs} | {count} | {form} | {worst:.3f} | {flash / 1024:.0f} KiB "
            f"| {mean:.0f} | {both:.0f} |"
        )


if __name__ == "__main__":
    main()
