"""From a model to a folder of C: `export`, and the parts that specialise the templates to a problem."""

from .folder import ExportReport, export

__all__ = ["ExportReport", "export"]
