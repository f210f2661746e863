"""Numbers as loggers, spreadsheets and people write them."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

_NUMBER = re.compile(r"[-+−(]?(\d[\d.,']*\d|\d\.?|[.,]\d+)([eE][-+−]?\d+)?[-)]?")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_ARRAY = re.compile(r"""(?:array\((?:'\w', *)?)?[(\[{]([^()\[\]{}]*)[)\]}](?:, *dtype=\w+)?\)?""")
_WORDS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
_NO_VALUE = {"", "-", "--", "?", "na", "n/a", "#n/a", "<na>", "none", "null", "nil", "-nan(ind)"}


class AmbiguousNumber(Exception):
    """A cell such as 1,234 in a file that does not show which mark is its decimal one."""


def looks_numeric(cell: str) -> bool:
    """Whether the cell is a number in any convention."""
    return _NUMBER.fullmatch(cell.strip()) is not None


def array_cells(cell: str) -> list[str]:
    """The numbers in a cell such as "(1.0, 2.0)" or "[1. 2.]", with decimal points; none in any other."""
    inside = _ARRAY.fullmatch(cell.strip())
    if not inside:
        return []
    # Where spaces or semicolons part the numbers, a comma between digits is their decimal mark.
    is_spaced = re.search(r"[\s;]", inside[1].strip())
    cells = [
        part.strip(",").replace(",", ".")
        for part in re.findall(r"[^\s;]*[^\s;,]" if is_spaced else r"[^,]+", inside[1].strip())
    ]
    if len(cells) == 1 and cell.lstrip().startswith("(") and "," not in cell:
        return []  # an accountant's negative number
    is_number = (
        looks_numeric(part.replace(".e", "e")) or part.lower().lstrip("-") in ("nan", "inf", *_WORDS)
        for part in cells
    )
    return cells if all(is_number) else []


def decimal_mark(cells: Iterable[str], separator: str) -> str:
    """The decimal marks that the cells show: ".", ",", both, or none."""
    shown = set()
    for cell in map(str.strip, cells):
        marks = re.findall("[.,]", cell) if looks_numeric(cell) else []
        if marks and marks.count(marks[-1]) == 1 and not _GROUPED[marks[-1]].fullmatch(cell):
            shown.add(marks[-1])
    # Spreadsheets separate with semicolons where the comma is the decimal mark.
    return "".join(sorted(shown)) or (",." if separator == ";" else "")


def parse_number(cell: str, decimal: str) -> float | None:
    """The cell's value; NaN if it says that there is none; None if it is other text."""
    text = unicodedata.normalize("NFKC", cell).strip(' \t\r\n\0"').replace("−", "-").lower()
    if text in _NO_VALUE:
        return math.nan
    if text in _WORDS:
        return _WORDS[text]
    if text[0] == "(" and text[-1] == ")":
        text = "-" + text[1:-1]
    elif text[-1] == "-":
        text = "-" + text[:-1]
    text = re.sub(r"(?<=\d)[ '](?=\d{3}(\D|$))", "", text)
    marks = re.findall("[.,]", text)
    if len(set(marks)) == 2:
        whole, _, fraction = text.rpartition(marks[-1])
        if not _GROUPED[marks[0]].fullmatch(whole):
            return None
        text = f"{whole.replace(marks[0], '')}.{fraction}"
    elif marks and _GROUPED[marks[0]].fullmatch(text):
        if len(marks) > 1 or (decimal and marks[0] not in decimal):
            text = text.replace(marks[0], "")
        elif not decimal and marks[0] == ",":
            raise AmbiguousNumber(cell)
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return None


def parse_numbers(cells: Sequence[str], decimal: str) -> tuple[np.ndarray, list[int]]:
    """The cells' values, NaN where there is no finite one, and the places of those that are other text."""
    plain = cells
    if decimal == ",":
        plain = [cell.replace(".", "!").replace(",", ".") for cell in cells]
    unreadable = []
    try:
        values = np.array([float(cell) if cell else math.nan for cell in plain])
    except ValueError:
        known = {cell: parse_number(cell, decimal) for cell in dict.fromkeys(cells)}
        unreadable = [i for i, cell in enumerate(cells) if known[cell] is None]
        values = np.array([known[cell] for cell in cells], dtype=float)
    values[np.isinf(values)] = np.nan
    return values, unreadable


def restore_single(values: np.ndarray) -> np.ndarray:
    """Undoes the rounding of single-precision numbers that were printed with nine digits.

    A log decoded to text then gives the very numbers of the binary log. Other columns are unchanged:
    few nine-digit numbers are the print of a single, and all of twenty different ones must be.
    """
    shown = values[np.isfinite(values) & (values != 0)]
    probe = np.unique(shown[:: max(1, len(shown) // 200)])
    with np.errstate(all="ignore"):
        if len(probe) < 20 or any(float(f"{float(np.float32(value)):.9g}") != value for value in probe):
            return values
        single = values.astype(np.float32).astype(float)
        return values if np.any(np.abs(single - values) > 5.1e-9 * np.abs(values)) else single
