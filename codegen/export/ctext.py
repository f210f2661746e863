"""Numbers and users' text as C source."""

import re
import textwrap

import numpy as np
from numpy.typing import ArrayLike

from ...runtime.errors import InputError

LARGEST = 1e30
"""Stands for infinity in the generated C, which then needs no IEEE special values in its data."""


def literal(value: float, precision: str) -> str:
    """The shortest C literal that reads back as `value` in the given precision."""
    if np.isnan(value):
        raise InputError("a NaN cannot be written into the controller")
    if np.isinf(value):
        value = np.copysign(LARGEST, value)
    if precision == "double":
        return repr(float(value))
    if abs(value) > float(np.finfo(np.float32).max):
        raise InputError(f"the constant {value:g} does not fit single precision: use --precision double")
    return f"{np.float32(value)!s}f"


def array(values: ArrayLike, precision: str, indent: int = 4) -> str:
    """A brace-enclosed initialiser, nested like `values`. Integers and booleans stay whole numbers."""
    data = np.asarray(values)
    pad = " " * indent
    if data.ndim > 1:
        rows = ",\n".join(pad + array(row, precision, indent + 4) for row in data)
        return f"{{\n{rows}\n{pad[4:]}}}"
    whole = data.dtype.kind in "iub"
    text = ", ".join(str(int(value)) if whole else literal(value, precision) for value in data) or "0"
    if len(text) + indent <= 96:
        return f"{{{text}}}"
    lines = textwrap.fill(text, 110, initial_indent=pad, subsequent_indent=pad, break_on_hyphens=False)
    return f"{{\n{lines}\n{pad[4:]}}}"


def comment(text: str) -> str:
    """`text` with nothing left that could end a C comment or its line."""
    return re.sub(r"[^A-Za-z0-9 _.,:;+=<>()\[\]-]", "_", text)


def string(text: str) -> str:
    """A C string literal that holds `text` as UTF-8."""
    safe = re.compile(rb"[A-Za-z0-9 _.,:;+=<>()-]")
    return '"' + "".join(chr(b) if safe.match(bytes([b])) else f"\\{b:03o}" for b in text.encode()) + '"'
