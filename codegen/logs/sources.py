"""From a command-line argument to the bytes of its files."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

from ...runtime.errors import InputError
from .arrays import is_frame
from .limits import MAX_FILE_BYTES
from .names import tidy_label


class Frame(Protocol):
    """A data frame of pandas, Polars or the like."""

    @property
    def columns(self) -> Any: ...

    def __getitem__(self, name: Any, /) -> Any: ...


Piece = str | Path | Mapping[str, Any] | Frame
Source = Piece | Sequence[Piece]


def split_label(argument: str) -> tuple[str | None, str]:
    """("ice", "run.csv") from "ice=run.csv". A path that exists is never split."""
    label, sign, source = argument.partition("=")
    if not sign or all(os.path.exists(path) for path in run_files(argument)):
        return None, argument
    if os.sep in label and not all(os.path.exists(path) for path in run_files(source)):
        return None, argument
    if not tidy_label(label) or not source:
        raise InputError(f"{argument!r}: write a labelled log as MODE=FILE")
    return tidy_label(label), source


def run_pieces(source: Any) -> list[Any]:
    """The paths and the tables in memory that make up one run."""
    if isinstance(source, str | os.PathLike):
        return run_files(source if isinstance(source, str) else Path(source))
    pieces = list(source) if isinstance(source, list | tuple) else [source]
    for piece in pieces:
        if not is_frame(piece) and not isinstance(piece, str | os.PathLike):
            raise InputError(
                "a log is a path, a data frame, a mapping from each column's name to its values, "
                f"or a list of those; not {type(piece).__name__}"
            )
    return [piece if is_frame(piece) else Path(piece) for piece in pieces]


def run_files(source: str | Path | Sequence[str | Path]) -> list[Path]:
    """The files of one run: "imu.csv+wheels.csv" (or with a comma) names two, unless a file has that name."""
    if isinstance(source, Path):
        return [source]
    if not isinstance(source, str):
        return [Path(path) for path in source]
    files, start = [], 0
    if not os.path.exists(source):
        for sign in re.finditer(r"[+,]", source):
            path = Path(os.path.expanduser(source[start : sign.start()]))
            if os.path.isfile(path) or (sign.start() > start and os.path.exists(path / "metadata.yaml")):
                files.append(source[start : sign.start()])
                start = sign.end()
    # A shell leaves "~" alone after "MODE=" or "+".
    return [Path(os.path.expanduser(path)) for path in [*files, source[start:]]]


def read_bytes(path: Path) -> bytes:
    """The whole file, if it is within the size limit."""
    too_large = InputError(f"{path}: larger than the limit of {MAX_FILE_BYTES // 1024**3} GiB; split the log")
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            if size > MAX_FILE_BYTES:
                raise too_large
            # A pipe has no size.
            data = file.read(size or MAX_FILE_BYTES + 1) if size or not path.is_file() else b""
    except IsADirectoryError:
        raise InputError(f"{path}: is a folder, and no ROS bag; name the files in it") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from None
    if len(data) > MAX_FILE_BYTES:
        raise too_large
    if not data:
        raise InputError(f"{path}: the file is empty")
    return data
