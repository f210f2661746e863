"""A column of dates or times of day, in seconds."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Callable
from datetime import datetime, timezone
from functools import cache

import numpy as np

from ...runtime.errors import InputError
from .columns import Columns
from .encoding import printable
from .names import quoted

_FRACTION = re.compile(r"(?:(?<=:\d\d)|(?<=[T_]\d{6}))[.,](\d+)")
_TIME_OF_DAY = re.compile(r"(?:([0-9]+):)?([0-9]+):([0-9]{2}(?:[.,][0-9]+)?)")
_NUMBERS = re.compile(r"[0-9]+")
_ADVICE = 'state the form, as in LogFormat(time_format="%d/%m/%Y %H:%M:%S.%f")'


def date_seconds(table: Columns, place: int, time_format: str | None) -> np.ndarray:
    """Each row's time, NaN where it has none. Dates count from 1970, in UTC if they name no zone."""
    codes, written = table.cells(place)
    cells = [printable(cell).strip() for cell in written]
    example = next((cell for cell in cells[:100] if re.search(r"\d", cell)), cells[0])
    at = f"{table.where}, column {quoted(table.names[place])}"
    if time_format is None and _TIME_OF_DAY.fullmatch(example):
        seconds = np.array([_time_of_day(cell) for cell in cells])[codes]
        known = np.isfinite(seconds)
        seconds[known] = np.unwrap(seconds[known], period=86400 if example.count(":") == 2 else 3600)
        return seconds
    readers = [_stated(time_format)] if time_format else _guessed(example)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a zone's name that is not known
        readings = [np.array([read(cell) for cell in cells]) for read in readers]
    readings.sort(key=lambda seconds: np.isnan(seconds).sum())
    if np.isnan(readings[0][codes]).mean() > 0.5:
        cause = f"does not match {time_format!r}" if time_format else "is not a time that is understood"
        raise InputError(f"{at}: {quoted(example)} {cause}; {_ADVICE}")
    tied = len(readings) > 1 and np.isnan(readings[0]).sum() == np.isnan(readings[1]).sum()
    if tied and not np.array_equal(readings[0], readings[1], equal_nan=True):
        raise InputError(f"{at}: in {quoted(example)} either the day or the month comes first; {_ADVICE}")
    return readings[0][codes]


def _time_of_day(cell: str) -> float:
    parts = _TIME_OF_DAY.fullmatch(cell)
    if not parts:
        return math.nan
    return 3600 * float(parts[1] or 0) + 60 * float(parts[2]) + float(parts[3].replace(",", "."))


def _since_1970(date: datetime) -> float:
    return (date if date.tzinfo else date.replace(tzinfo=timezone.utc)).timestamp()


def _stated(form: str) -> Callable[[str], float]:
    def read(cell: str) -> float:
        # `strptime` takes six digits of a fraction, and loggers leave it out on a whole second.
        short = re.sub(r"([.,]\d{6})\d+", r"\1", cell)
        for text, pattern in ((cell, form), (short, form), (cell, re.sub("[.,]%f", "", form))):
            try:
                return _since_1970(datetime.strptime(text, pattern))
            except (ValueError, OverflowError, re.error):
                continue
        return math.nan

    return read


def _guessed(example: str) -> list[Callable[[str], float]]:
    """A reader for each order of day and month that the example allows."""
    fields = len(_NUMBERS.findall(_FRACTION.sub("", example)))
    if re.match(r"\d\d?\.\d\d?\.", example):
        return [_reader(fields, "day")]
    if re.match(r"\d\d?[-/]\d\d?[-/]", example):
        return [_reader(fields, "day"), _reader(fields, "month")]
    return [_reader(fields, None)]


def _reader(fields: int, first: str | None) -> Callable[[str], float]:
    """Reads dates that hold `fields` numbers and a fraction. The `first` of them is the day or the month."""
    from dateutil.parser import parse

    @cache
    def whole_seconds(text: str) -> float:
        numbers = _NUMBERS.findall(text)
        if len(numbers) != fields or fields < 2:
            return math.nan
        try:
            date = parse(text, default=datetime(2000, 1, 1), dayfirst=first == "day")
            # dateutil swaps the day and the month where the order asked for gives no date.
            return math.nan if first and getattr(date, first) != int(numbers[0]) else _since_1970(date)
        except (ValueError, ArithmeticError):
            return math.nan

    def read(cell: str) -> float:
        fraction = _FRACTION.search(cell)
        return whole_seconds(_FRACTION.sub("", cell, 1)) + (float(f"0.{fraction[1]}") if fraction else 0.0)

    return read
