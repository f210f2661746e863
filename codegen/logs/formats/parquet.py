"""Parquet files, through pyarrow."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ....runtime.errors import InputError
from ..arrays import ArrayTable
from ..limits import MAX_ARRAY_LENGTH


def is_parquet(data: bytes) -> bool:
    """Whether the file starts as a Parquet file."""
    return data.startswith(b"PAR1")


def parquet_table(data: bytes, where: str) -> ArrayTable:
    """The file's table. A struct gives columns such as "pose.x", and a list "q[0]"."""
    import pyarrow as pa
    from pyarrow import parquet

    def damaged(error: Exception) -> InputError:
        return InputError(f"{where}: the Parquet file is damaged or cut off: {error}")

    def fetch(place: int) -> np.ndarray:
        top, *steps = paths[place]
        try:
            column = file.read([top], use_threads=False).column(0)
            for step in steps:
                column = _member(column, step)
            if pa.types.is_dictionary(column.type):
                column = column.cast(column.type.value_type)
            return column.to_numpy()
        except (pa.ArrowException, OSError, ValueError, IndexError) as error:
            raise damaged(error) from None

    try:
        file = parquet.ParquetFile(pa.BufferReader(data))
        paths: list[tuple[Any, ...]] = []
        for field in file.schema_arrow:
            first = (
                next(file.iter_batches(100, columns=[field.name]), None) if field.type.num_fields else None
            )
            paths += _leaves(first.column(0), (field.name,)) if first else [(field.name,)]
    except (pa.ArrowException, OSError, ValueError) as error:
        raise damaged(error) from None
    names = ["".join(f"[{s}]" if isinstance(s, int) else f".{s}" for s in path)[1:] for path in paths]
    # pandas saves an index that has no name under this one.
    if "__index_level_0__" in names and pa.types.is_temporal(
        file.schema_arrow.field("__index_level_0__").type
    ):
        names[names.index("__index_level_0__")] = "datetime"
    return ArrayTable(where, names, file.metadata.num_rows, fetch)


def _leaves(column: Any, path: tuple[Any, ...]) -> Iterator[tuple[Any, ...]]:
    """The way to each plain column in a nested one, of which these are the first rows."""
    import pyarrow as pa
    from pyarrow import compute

    if not column.type.num_fields:
        yield path
    elif pa.types.is_struct(column.type):
        for field in column.type:
            yield from _leaves(_member(column, field.name), (*path, field.name))
    elif "list" in str(column.type).partition("<")[0]:
        length = compute.max(compute.list_value_length(column)).as_py() or 0
        for i in range(length if length <= MAX_ARRAY_LENGTH else 0):
            yield from _leaves(_member(column, i), (*path, i))


def _member(column: Any, step: str | int) -> Any:
    """A struct's field, or a list's element, which is null where the list is too short."""
    from pyarrow import compute

    if isinstance(step, str):
        return compute.struct_field(column, [step])
    long_enough = compute.greater(compute.list_value_length(column), step)
    return compute.list_element(compute.if_else(long_enough, column, None), step)
