"""The processors that can be emulated, and the tools that it takes."""

import shutil
import subprocess
from dataclasses import dataclass

from ...runtime.errors import InputError, ToolError

COMPILER, SIZE, EMULATOR = "arm-none-eabi-gcc", "arm-none-eabi-size", "qemu-system-arm"
# Under -std=c99, GCC uses the FPU's fused multiply-add only when asked to.
OPTIMISATION = ("-std=c99", "-O3", "-ffp-contract=fast", "-fno-math-errno")


@dataclass(frozen=True)
class Target:
    name: str
    fpu: str
    board: str
    """QEMU's name for a board with this processor."""

    @property
    def flags(self) -> tuple[str, ...]:
        return f"-mcpu={self.name}", "-mthumb", "-mfloat-abi=hard", f"-mfpu={self.fpu}"


_ALL = Target("cortex-m4", "fpv4-sp-d16", "mps2-an386"), Target("cortex-m7", "fpv5-d16", "mps2-an500")
TARGETS = tuple(target.name for target in _ALL)


def find_target(name: str) -> Target:
    """The target of that name, once its tools are known to be installed."""
    if name not in TARGETS:
        raise InputError(f"There is no target {name!r}. The targets are {', '.join(TARGETS)}.")
    target = _ALL[TARGETS.index(name)]
    missing = [tool for tool in (COMPILER, SIZE, EMULATOR) if shutil.which(tool) is None]
    if COMPILER not in missing:
        query = [COMPILER, *target.flags, "-print-file-name=libm.a"]
        if subprocess.run(query, capture_output=True, text=True).stdout.strip() == "libm.a":
            missing.append("newlib")
    if missing:
        raise ToolError(
            f"{name} needs {', '.join(missing)}. On Debian or Ubuntu: "
            "sudo apt install gcc-arm-none-eabi libnewlib-arm-none-eabi qemu-system-arm"
        )
    return target
