"""Reference trajectories: reading, writing and planning them."""

from .trajectory import MAX_STEPS, Reference, elapsed_times, read_columns, read_reference, write_reference

__all__ = ["MAX_STEPS", "Reference", "elapsed_times", "read_columns", "read_reference", "write_reference"]
