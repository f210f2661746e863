"""BONMIN in a process of its own, because it can abort on an assertion or overrun its time limit."""

import contextlib
import pickle
import queue
import subprocess
import sys
import threading
import weakref
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from .ipopt import QUIET
from .transcription import Answer, Instance

TIME_LIMIT = "time limit"
START_SECONDS = 600.0

# The other algorithms cut with linearisations, which is wrong for a problem that is not convex.
# Keep the default strong branching: "osi-simple" can take ten times as long, and "most-fractional" and
# "reliability-branching" crash the BONMIN in CasADi 3.8.
OPTIONS = {
    "algorithm": "B-BB",
    "allowable_fraction_gap": 1e-6,
    "cutoff_decr": 0.0,
    "heuristic_dive_MIP_fractional": "no",
    "bb_log_level": 0,
    "nlp_log_level": 0,
    "print_level": 0,
    "sb": "yes",
    "max_iter": 500,
}


class Bonmin:
    """Solves one program again and again. A crash or a time-out fails one solve; the next starts afresh."""

    def __init__(self, program: dict[str, ca.SX], discrete: list[bool], time_limit: float) -> None:
        function = ca.Function("program", [program["x"], program["p"]], [program["f"], program["g"]])
        # The parent enforces the limit. BONMIN's own ends a worker whose parent was killed.
        options = {**OPTIONS, "time_limit": 2 * time_limit + 1}
        self._setup = function.serialize(), {**QUIET, "discrete": discrete, "bonmin": options}
        self.time_limit = time_limit
        self._worker: _Worker | None = None

    @property
    def pid(self) -> int | None:
        """The worker's process, while there is one."""
        return self._worker.process.pid if self._worker else None

    def start(self) -> None:
        """Have the worker ready, so that its start is not counted as part of a solve."""
        if self._worker is None:
            self._worker = _Worker()
            self._ask(self._setup, START_SECONDS)

    def solve(self, instance: Instance) -> Answer:
        self.start()
        reply = self._ask(instance.arguments, self.time_limit)
        if isinstance(reply, str):
            return Answer(np.full(len(instance.arguments["x0"]), np.nan), False, reply)
        unknowns, status = reply
        return Answer(unknowns, status == "SUCCESS", status)

    def _ask(self, message: Any, seconds: float) -> Any:
        """The worker's reply, or a few words on why there is none."""
        if self._worker is None:
            return "BONMIN did not start"
        try:
            if (reply := self._worker.ask(message, seconds)) is not None:
                return reply
            reason = "BONMIN crashed"
        except queue.Empty:
            reason = TIME_LIMIT
        except BaseException:  # an interrupt: the late reply must not be taken for the next one's
            self.close()
            raise
        self.close()
        return reason

    def close(self) -> None:
        if self._worker:
            self._worker.stop()
            self._worker = None


class _Worker:
    """A plain subprocess: the daemonic workers of joblib and Dask may not use `multiprocessing.Process`.

    It talks over its standard streams, the only ones that a child inherits on every system.
    """

    def __init__(self) -> None:
        script = Path(__file__).with_name("bonmin_worker.py")
        self.process = subprocess.Popen(
            [sys.executable, str(script)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
        self.stop = weakref.finalize(self, _stop, self.process)

    def ask(self, message: Any, seconds: float) -> Any:
        """Raises queue.Empty after `seconds`. A thread does the talking, since a pipe has no time limit."""
        replies: queue.SimpleQueue[Any] = queue.SimpleQueue()
        threading.Thread(target=_exchange, args=(self.process, message, replies), daemon=True).start()
        return replies.get(timeout=min(seconds, threading.TIMEOUT_MAX))


def _exchange(process: subprocess.Popen[bytes], message: Any, replies: queue.SimpleQueue[Any]) -> None:
    assert process.stdin and process.stdout
    try:
        pickle.dump(message, process.stdin)
        process.stdin.flush()
        replies.put(pickle.load(process.stdout))
    except (EOFError, OSError, ValueError, pickle.UnpicklingError):
        replies.put(None)


def _stop(process: subprocess.Popen[bytes]) -> None:
    process.kill()
    process.wait()
    for stream in filter(None, (process.stdin, process.stdout)):
        with contextlib.suppress(OSError):
            stream.close()
