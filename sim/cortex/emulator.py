"""A QEMU process, and the two pipes over which its firmware talks."""

import os
import select
import subprocess
import time
from pathlib import Path

from ...runtime.errors import ToolError
from .targets import EMULATOR, Target

_TIMEOUT = 120.0  # seconds for one reply


class Emulator:
    """Runs `image`, which opens the files `requests` and `replies` in its own folder."""

    def __init__(self, image: Path, target: Target) -> None:
        if not hasattr(os, "mkfifo"):
            raise ToolError("the emulated Cortex-M talks over named pipes, which Windows lacks: use WSL")
        self._output = image.with_name("output.txt")
        pipes = []
        for name in ("requests", "replies"):
            os.mkfifo(image.with_name(name))
            # Opened both ways, so that opening never waits for the other side.
            pipes.append(os.open(image.with_name(name), os.O_RDWR | os.O_NONBLOCK))
        self._requests, self._replies = pipes
        machine = ["-M", target.board, "-nographic", "-monitor", "none", "-serial", "none", "-nic", "none"]
        # With shift=0 the board's clock advances by one nanosecond per instruction, on any host.
        command = [EMULATOR, *machine, "-semihosting", "-icount", "shift=0", "-kernel", image.name]
        with self._output.open("wb") as output:
            self._process = subprocess.Popen(
                command, cwd=image.parent, stdin=subprocess.DEVNULL, stdout=output, stderr=output
            )

    def send(self, data: bytes) -> None:
        while data:
            self._wait([], [self._requests])
            data = data[os.write(self._requests, data) :]

    def receive(self, size: int) -> bytes:
        data = b""
        while len(data) < size:
            self._wait([self._replies], [])
            data += os.read(self._replies, size - len(data))
        return data

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        os.close(self._requests)
        os.close(self._replies)

    def _wait(self, reading: list[int], writing: list[int]) -> None:
        end = time.monotonic() + _TIMEOUT
        while not any(select.select(reading, writing, [], 0.1)):
            if self._process.poll() is not None:
                said = self._output.read_text(errors="replace").strip()[-1000:]
                raise ToolError(f"{EMULATOR} stopped with code {self._process.returncode}: {said}")
            if time.monotonic() > end:
                raise ToolError(f"the firmware in {EMULATOR} gave no reply in {_TIMEOUT:g} s")
