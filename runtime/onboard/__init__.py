"""Flying an export at a fixed rate: `hgpmpc run`."""

from .command import describe, run_onboard

__all__ = ["describe", "run_onboard"]
