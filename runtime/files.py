"""Writing files and folders so that a kill at any moment leaves the old or the new, never a mix."""

import ctypes
import errno
import os
import shutil
import sys
import uuid
from collections.abc import Iterable, Mapping
from pathlib import Path, PurePath

from .errors import InputError


def cache_folder() -> Path:
    """Where hgpmpc keeps what it can make again."""
    base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
    return Path(base).resolve() / "hgpmpc"


def write_atomic(path: str | Path, content: bytes | str) -> None:
    """Write one file, creating its folder if needed. Text is written as UTF-8."""
    target = Path(path).resolve()
    staged = _beside(target)
    try:
        _write(staged, content.encode() if isinstance(content, str) else content)
        os.replace(staged, target)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from error
    finally:
        if staged.exists():
            staged.unlink()


def replace_folder(path: str | Path, files: Mapping[str, bytes], owned: Iterable[str] = ()) -> None:
    """Make `path` hold `files`, keyed by relative path, in one step.

    Of what the folder held before, the files listed in `owned` are dropped and all others are kept.
    """
    target = Path(path).resolve()
    if target.exists() and not target.is_dir():
        raise InputError(f"{path}: is a file, but a folder is needed")
    dropped = {name for name in owned if _stays_inside(name)} - set(files)
    try:
        (_replace_one_by_one if _must_stay(target) else _replace_whole)(target, files, dropped)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from error


def _must_stay(folder: Path) -> bool:
    """Whether a folder is one that no other can take the place of."""
    if not folder.exists():
        return False
    return (
        os.path.ismount(folder)
        or not os.access(folder.parent, os.W_OK)
        or Path.cwd().resolve().is_relative_to(folder)
    )


def _replace_whole(target: Path, files: Mapping[str, bytes], dropped: set[str]) -> None:
    staged = _beside(target)
    try:
        if target.exists():
            shutil.copytree(target, staged, symlinks=True, copy_function=_link_or_copy)
        staged.mkdir(parents=True, exist_ok=True)
        _replace_one_by_one(staged, files, dropped)
        _exchange(staged, target)
    finally:
        shutil.rmtree(staged, ignore_errors=True)


def _replace_one_by_one(folder: Path, files: Mapping[str, bytes], dropped: set[str]) -> None:
    """Write every file before renaming any. Also serves folders that cannot be swapped, such as `.`."""
    staged = {name: _beside(folder / name) for name in files}
    try:
        for name, content in files.items():
            _write(staged[name], content)
        for name, source in staged.items():
            os.replace(source, folder / name)
    finally:
        for source in staged.values():
            if source.exists():
                source.unlink()
    for name in dropped:
        stale = folder / name
        if stale.is_file() and stale.parent.resolve().is_relative_to(folder):
            stale.unlink()
            for parent in stale.parents:
                if parent == folder or parent.is_symlink() or any(parent.iterdir()):
                    break
                parent.rmdir()


def _stays_inside(name: str) -> bool:
    relative = PurePath(name)
    return not relative.anchor and ".." not in relative.parts


def _beside(path: Path) -> Path:
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as stream:
        stream.write(content)
        stream.flush()
        os.fsync(stream.fileno())


def _link_or_copy(source: str, destination: str) -> None:
    try:
        os.link(source, destination)
    except OSError:
        shutil.copy2(source, destination)


def _exchange(staged: Path, target: Path) -> None:
    """Put `staged` at `target`; whatever was at `target` ends up at `staged`."""
    if not target.exists():
        os.rename(staged, target)
    elif not _swap_in_kernel(staged, target):
        # Without kernel support there is a moment at which the old folder is whole under another name.
        previous = target.with_name(f"{target.name}.previous-{uuid.uuid4().hex[:8]}")
        os.rename(target, previous)
        try:
            os.rename(staged, target)
        except BaseException:
            os.rename(previous, target)
            raise
        os.rename(previous, staged)


def _swap_in_kernel(first: Path, second: Path) -> bool:
    swap_flag, working_directory = 2, -100  # RENAME_EXCHANGE (RENAME_SWAP on macOS), AT_FDCWD
    if sys.platform not in ("linux", "darwin"):
        return False
    libc = ctypes.CDLL(None, use_errno=True)
    a, b = os.fsencode(first), os.fsencode(second)
    if hasattr(libc, "renameat2"):
        failed = libc.renameat2(working_directory, a, working_directory, b, swap_flag)
    elif hasattr(libc, "renamex_np"):
        failed = libc.renamex_np(a, b, swap_flag)
    else:
        return False
    code = ctypes.get_errno()
    if failed and code not in (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EXDEV):
        raise OSError(code, os.strerror(code))
    return not failed
