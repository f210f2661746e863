"""Gaussian processes of the model's error: fitting them, and compressing them for the controller."""

from .process import GaussianProcess

__all__ = ["GaussianProcess"]
