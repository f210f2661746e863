"""The process in which BONMIN runs. It is started by path and imports only CasADi, to start quickly.

It receives a program, answers that it is ready, and then solves until its parent closes the connection.
"""

import os
import sys
import tempfile
from multiprocessing.connection import Connection

import casadi as ca


def serve(connection: Connection) -> None:
    # BONMIN and IPOPT read option files from the working folder. One that is already deleted has none, and
    # is not left behind however this process or its parent ends.
    with tempfile.TemporaryDirectory(prefix="hgpmpc-bonmin-") as folder:
        os.chdir(folder)
    text, options = connection.recv()
    function = ca.Function.deserialize(text)
    unknowns, parameters = function.sx_in()
    cost, constraints = function(unknowns, parameters)
    program = {"x": unknowns, "p": parameters, "f": cost, "g": constraints}
    solver = ca.nlpsol("bonmin", "bonmin", program, options)
    connection.send("ready")
    while True:
        result = solver(**connection.recv())
        connection.send((result["x"].full().ravel(), solver.stats()["return_status"]))


if __name__ == "__main__":
    try:
        serve(Connection(int(sys.argv[1])))
    except (EOFError, OSError, KeyboardInterrupt):
        sys.exit(0)
