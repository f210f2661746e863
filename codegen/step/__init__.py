"""One control step in plain NumPy: the specification that the generated C is held to.

docs/method.md has the equations. `Step` reads from top to bottom as the step runs, up to the solver.
"""

from .definition import Posed, Step

__all__ = ["Posed", "Step"]
