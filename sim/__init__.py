"""Software in the loop: plants, scenarios and the closed loop."""

from ..codegen.reference import Reference
from ..codegen.reference.route import Route
from .plants.modes import Mode, ModePlant, Plant, Regions
from .scenario import Run, Scenario
from .scenario.flight import Flight, fly

__all__ = ["Flight", "Mode", "ModePlant", "Plant", "Reference", "Regions", "Route", "Run", "Scenario", "fly"]
