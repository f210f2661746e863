"""One control step in plain NumPy: the specification that the generated C is held to."""
