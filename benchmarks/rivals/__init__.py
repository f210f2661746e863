"""Other people's solvers, each set up to solve the problem that an hgpmpc step states."""
