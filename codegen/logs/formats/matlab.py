"""MATLAB's .mat files: through SciPy up to version 7, and through h5py in version 7.3."""

from __future__ import annotations

import io
import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ....runtime.errors import InputError
from ..arrays import ArrayTable, frame_table, split_array
from ..limits import MAX_ARRAY_LENGTH

_Columns = dict[str, np.ndarray]


def is_matlab(data: bytes) -> bool:
    """Whether the file starts as a .mat file."""
    return data.startswith(b"MATLAB ") and data[126:128] in (b"IM", b"MI")


def matlab_tables(data: bytes, where: str, has_time: Callable[[ArrayTable], bool]) -> dict[str, ArrayTable]:
    """The file's tables, each with the name of its struct, or "".

    The arrays of one length in a struct are a table if a time is among them. If not, they join the arrays
    around that struct, as "struct.field".
    """
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            variables = _from_hdf5(data) if data.startswith(b"MATLAB 7.3") else _from_classic(data)
    except Exception as error:  # neither library has an error type of its own
        raise InputError(f"{where}: the MATLAB file is damaged ({type(error).__name__}: {error})") from None
    tables: dict[str, ArrayTable] = {}

    def collect(struct: Mapping[str, Any], path: str) -> dict[int, _Columns]:
        """Adds the tables in a struct, and returns the columns that are left over, by their length."""
        groups: dict[int, _Columns] = defaultdict(dict)
        for name, value in struct.items():
            if isinstance(value, Mapping):
                for length, inner in collect(value, f"{path}.{name}".lstrip(".")).items():
                    groups[length] |= {f"{name}.{key}": column for key, column in inner.items()}
            elif isinstance(value, list) and value and all(isinstance(item, Mapping) for item in value):
                for length, inner in collect(
                    {f"{name}[{i}]": item for i, item in enumerate(value)}, path
                ).items():
                    groups[length] |= inner
            elif (array := _samples(value)) is not None:
                groups[len(array)] |= split_array(name, array)
        for length in sorted(groups, reverse=True):
            if has_time(table := frame_table(groups[length], where)):
                tables[f"{path}[{length}]" if path in tables else path] = table
                del groups[length]
        return groups

    untimed = collect(variables, "")
    if not tables and not untimed:
        raise InputError(
            f"{where}: the MATLAB file holds no vectors. Only MATLAB can open a table, timetable or "
            "timeseries; save its columns as plain variables, or write it with parquetwrite"
        )
    return tables or {"": frame_table(untimed[max(untimed)], where)}


def _samples(value: Any) -> np.ndarray | None:
    """The value with a row for each sample, which lie along its longer side; None if it is no signal."""
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "biufUO" or value.size < 2:
        return None
    array = np.squeeze(value)
    if array.ndim > 2 or (array.dtype.kind == "O" and not all(np.size(cell) <= 1 for cell in array.flat)):
        return None
    if array.dtype.kind == "O":  # a cell array of labels, in which an empty one is an empty matrix
        return np.array([cell if np.size(cell) else None for cell in array.flat], object).reshape(array.shape)
    array = array.T if array.shape[0] < array.shape[-1] else array
    return array if array.ndim == 1 or array.shape[1] <= MAX_ARRAY_LENGTH else None


def _from_classic(data: bytes) -> dict[str, Any]:
    from scipy.io import loadmat

    variables = loadmat(io.BytesIO(data), simplify_cells=True)
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def _from_hdf5(data: bytes) -> dict[str, Any]:
    import h5py

    def read(group: Any) -> dict[str, Any]:
        variables: dict[str, Any] = {}
        for name in group:
            if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
                continue
            item = group[name]
            if isinstance(item, h5py.Group):
                variables[name] = read(item)
            elif item.dtype.kind in "biuf" and not item.external and _is_numeric(item.attrs):
                variables[name] = np.asarray(item).T
        return variables

    with h5py.File(io.BytesIO(data), "r") as file:
        return read(file)


def _is_numeric(attributes: Mapping[str, Any]) -> bool:
    """Whether a data set's numbers are a variable's values, and not text, an object's handle or a shape."""
    is_special = {"MATLAB_object_decode", "MATLAB_empty"} & {*attributes}
    return not is_special and attributes.get("MATLAB_class") != b"char"
