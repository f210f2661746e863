"""From a model to a folder of C: `export`, and the parts that specialise the templates to a problem."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .folder import ExportReport, export

__all__ = ["ExportReport", "export"]


def __getattr__(name: str) -> Any:
    # Loaded late, because the GPs and the map import `render` from here and are imported by `folder`.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from . import folder

    return getattr(folder, name)
