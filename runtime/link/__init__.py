"""How states and commands pass between the onboard loop and a vehicle."""

from .interface import Link, Observation
from .opening import open_link

__all__ = ["Link", "Observation", "open_link"]
