"""What a back end adds to the C that all exports share."""

from dataclasses import dataclass


@dataclass(frozen=True)
class BackendFiles:
    """A back end's files. All paths are relative to the export's folder."""

    files: dict[str, bytes]
    """Must hold src/<name>_qp.c, which templates/c/src/NAME_internal.h.jinja specifies."""
    include_dirs: tuple[str, ...] = ()
    libraries: tuple[str, ...] = ()
    """Shared libraries, each after those it depends on."""
    notes: tuple[str, ...] = ()
    """Sentences for the user."""
