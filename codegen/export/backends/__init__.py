"""The solvers that an export can be built on."""
