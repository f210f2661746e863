"""Turning a file's bytes into UTF-8, and refusing what is not text."""

from __future__ import annotations

import codecs
import re

from ...runtime.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive or a spreadsheet",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"\x1f\x8b": "gzip-compressed",
    b"#ROSBAG": "a ROS bag",
    b"\x89MCAP": "an MCAP recording",
    b"\x28\xb5\x2f\xfd": "zstd-compressed (name a compressed ROS 2 bag by its folder)",
    b"\x89HDF": "an HDF5 file",
    b"PAR1": "a Parquet file",
    b"\x93NUMPY": "a NumPy array",
    b"version https://git-lfs": "a Git LFS pointer, not the data",
}
_FORMATS = "a log is a CSV, Parquet, MATLAB, ROS bag, ULog, DataFlash, tlog or Crazyflie uSD file"
_UNDECODED = re.compile("[\udc80-\udcff]+")
_WESTERN = re.compile("[À-ÿ°µ²³·šžœŠŽŒ]{1,2}")


def as_utf8(data: bytes, where: str, encoding: str | None) -> bytes:
    """The text as UTF-8. Bytes of an undeclared code page stay as they are, for `western_text`."""
    for magic, kind in _OTHER_FORMATS.items():
        if data.startswith(magic):
            raise InputError(f"{where}: this is {kind}, not a text table; {_FORMATS}")
    if data.startswith(codecs.BOM_UTF8):
        return data[len(codecs.BOM_UTF8) :]
    encoding = _marked_encoding(data) or encoding
    if encoding:
        try:
            # Not `final`: a character cut in half at the end is dropped.
            data = codecs.getincrementaldecoder(encoding)().decode(data, final=False).encode()
        except UnicodeError as error:
            raise InputError(f"{where}: not valid {encoding} text: {error}") from None
    head = data[:4096].rstrip(b"\0")
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", head)) > 0.02 * len(head) + 2:
        raise InputError(f"{where}: a binary file of no known format; {_FORMATS}")
    return data


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:200:2], data[1:200:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > 0.7 * len(zeros) and letters.count(0) < 0.1 * len(letters):
            return encoding
    return None


def western_text(text: str) -> str | None:
    """The text with its non-UTF-8 bytes read as Windows-1252, or None if it does not look like that."""
    runs = _UNDECODED.findall(text)
    if not runs:
        return text
    decoded = {run: run.encode(errors="surrogateescape").decode("cp1252", "replace") for run in runs}
    if not re.search("[A-Za-z]", text) or not all(map(_WESTERN.fullmatch, decoded.values())):
        return None
    return _UNDECODED.sub(lambda run: decoded[run[0]], text)


def printable(text: str) -> str:
    """The text with its undecodable bytes shown as replacement characters."""
    return western_text(text) or _UNDECODED.sub("\ufffd", text)
