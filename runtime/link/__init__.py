"""How states and commands pass between the onboard loop and a vehicle."""

from .interface import Fault, Layout, Link, Observation, VehicleLink
from .opening import open_link

__all__ = ["Fault", "Layout", "Link", "Observation", "VehicleLink", "open_link"]
