"""The self-contained HTML report of a study."""

from .page import render_report

__all__ = ["render_report"]
