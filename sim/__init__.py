"""Software in the loop: plants, scenarios and the closed loop."""

from ..codegen.reference import Reference
from ..codegen.reference_route import Route
from .loop import Flight, fly
from .plant import Mode, ModePlant, Plant, Regions
from .scenario import Run, Scenario

__all__ = ["Flight", "Mode", "ModePlant", "Plant", "Reference", "Regions", "Route", "Run", "Scenario", "fly"]
