"""The grid as the checksummed bytes that firmware reads. docs/map.md gives the layout."""

from __future__ import annotations

import json
import struct
import zlib
from collections.abc import Sequence

from .grid import CHECKSUM_BYTES, HEADER_BYTES
from .learnt import Learnt
from .lookup import map_grid

BLOB_VERSION = 1


def names_checksum(modes: Sequence[str], map_over: Sequence[str]) -> int:
    """What ties a blob to the controllers with these modes and map variables, in this order."""
    return zlib.crc32(json.dumps([list(modes), list(map_over)], separators=(",", ":")).encode())


def map_blob(model: Learnt) -> bytes:
    """The model's map for `<name>_set_map`."""
    grid = map_grid(model)
    parts = [
        struct.pack("<ffHH", grid.low[i], grid.scale[i], len(axis), grid.cells.shape[i])
        for i, axis in enumerate(grid.axes)
    ]
    body = b"".join(parts + [table.tobytes() for table in (grid.palette, *grid.axes, grid.cells)])
    header = struct.pack(
        "<4sHBBII",
        b"HGMP",
        BLOB_VERSION,
        len(grid.axes),
        len(model.modes),
        HEADER_BYTES + len(body) + CHECKSUM_BYTES,
        names_checksum(model.modes, model.problem.map_over),
    )
    return header + body + struct.pack("<I", zlib.crc32(header + body))
