"""The glue between an exported controller and an autopilot's firmware."""

from .glue import FIRMWARES, Glue, plan_glue

__all__ = ["FIRMWARES", "Glue", "plan_glue"]
