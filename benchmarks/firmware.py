"""The instructions and the stack that the Crazyflie app's calls take for quad3d, on an emulated Cortex-M4F.

    python benchmarks/firmware.py [MODEL]

The flight is a lead-in and the example's figure 8, in still air. Without a model, the controller is nominal.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from hgpmpc import templates
from hgpmpc.codegen import export_controller
from hgpmpc.codegen.export.firmware.glue import OUTCOMES
from hgpmpc.codegen.reference.planner import plan_reference
from hgpmpc.sim.cortex.emulator import Emulator
from hgpmpc.sim.cortex.targets import COMPILER, OPTIMISATION, find_target
from hgpmpc.sim.examples.quad3d.problem import lap, problem

CALLS, NAMES = 1600, ("quad3d_feedback", "quad3d_pilot_update", "quad3d_pilot_solve")


def main() -> None:
    target, support = find_target("cortex-m4"), Path(templates.__file__).parent / "cortex"
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        model = sys.argv[1] if sys.argv[1:] else problem
        export_controller(
            model, scratch / "out", reference=plan_reference(problem, lap).reference, firmware="crazyflie"
        )
        code = scratch / "out/crazyflie/controller"
        sources = [Path(__file__).with_suffix(".c"), *sorted(code.glob("*.c"))]
        linking = ["-nostartfiles", "--specs=nano.specs", "-T", support / "image.ld", "-lm"]
        flags = [*target.flags, *OPTIMISATION, f"-I{support}", f"-I{code}"]
        subprocess.run([COMPILER, *flags, *sources, *linking, "-o", scratch / "image.elf"], check=True)
        emulator = Emulator(scratch / "image.elf", target)
        try:
            words = np.frombuffer(emulator.receive(4 * (6 + 3 * CALLS)), "<u4")
        finally:
            emulator.close()
    spent = words[6:].reshape(CALLS, 3) * round(words[0] / words[1])
    print(f"The flight's outcome: {list(OUTCOMES)[words[2]]}. Instructions are not cycles.")
    for call, counts, stack in zip(NAMES, spent.T, words[3:6], strict=True):
        made = counts[counts > 0]
        after_the_first = f"median {np.median(made):,.0f}, worst {made[1:].max():,}"
        print(f"{call}: {after_the_first}, first {made[0]:,}; {stack:,} bytes of stack")


if __name__ == "__main__":
    main()
