"""The process in which BONMIN runs. It is started by path and imports only CasADi, to start quickly.

It receives a program, answers that it is ready, and then solves until its parent closes its input.
"""

import contextlib
import os
import pickle
import sys
import tempfile
from typing import Any, BinaryIO


def serve(requests: BinaryIO, replies: BinaryIO) -> None:
    import casadi as ca

    def reply(message: Any) -> None:
        pickle.dump(message, replies)
        replies.flush()

    # BONMIN and IPOPT read option files from the working folder. One that is already deleted has none, and
    # is not left behind however this process or its parent ends.
    folder = tempfile.mkdtemp(prefix="hgpmpc-bonmin-")
    os.chdir(folder)
    with contextlib.suppress(OSError):  # Windows keeps it, empty
        os.rmdir(folder)
    text, options = pickle.load(requests)
    function = ca.Function.deserialize(text)
    unknowns, parameters = function.sx_in()
    cost, constraints = function(unknowns, parameters)
    program = {"x": unknowns, "p": parameters, "f": cost, "g": constraints}
    solver = ca.nlpsol("bonmin", "bonmin", program, options)
    reply("ready")
    while True:
        result = solver(**pickle.load(requests))
        reply((result["x"].full().ravel(), solver.stats()["return_status"]))


if __name__ == "__main__":
    here = os.path.dirname(os.path.realpath(__file__))
    sys.path[:] = [
        folder for folder in sys.path if os.path.realpath(folder) != here
    ]  # it could hide a library
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what the solvers print must not mix with the answers
    try:
        serve(sys.stdin.buffer, answers)
    except (EOFError, OSError, KeyboardInterrupt):
        sys.exit(0)
