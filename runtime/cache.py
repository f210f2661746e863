"""What one export made and the next can use again: objects, compiled templates and generated code.

Nothing depends on it. A cache that cannot be written is done without. An entry counts as missing if it is
damaged, was kept under another key, or belongs to another user, since its content will be run.
"""

import contextlib
import hashlib
import os
import time
import uuid
from pathlib import Path

from .files import cache_folder

_KEPT_BYTES = 100_000_000  # those unused for longest go first
_PRUNING_SECONDS = 3600  # between two looks at all entries, of which there can be ten thousand
_TROUBLE = (OSError, RuntimeError)  # the latter if there is no home folder


def _place(key: bytes) -> Path:
    return cache_folder() / "objects" / hashlib.sha256(key).hexdigest()


def _seal(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def recall(key: bytes) -> bytes | None:
    """What was kept under `key`, which must hold everything that the content depends on."""
    try:
        path = _place(key)
        with path.open("rb") as stream:
            if hasattr(os, "geteuid") and os.fstat(stream.fileno()).st_uid != os.geteuid():
                return None
            kept = stream.read()
    except _TROUBLE:
        return None
    if kept[:32] != _seal(path, kept[32:]):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return kept[32:]


def keep(key: bytes, content: bytes) -> None:
    """Keep `content` behind its hash, which spares a wait for the disk."""
    with contextlib.suppress(*_TROUBLE):
        path = _place(key)
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        staged = path.with_suffix(f".{uuid.uuid4().hex[:8]}")
        staged.write_bytes(_seal(path, content) + content)
        os.replace(staged, path)


def prune() -> None:
    """Bring the cache down to its size, unless that was done a short while ago."""
    with contextlib.suppress(*_TROUBLE):
        mark = cache_folder() / "objects.pruned"
        if mark.exists() and 0 <= time.time() - mark.stat().st_mtime < _PRUNING_SECONDS:
            return
        mark.touch()
        kept, size = [(path.stat(), path) for path in (cache_folder() / "objects").glob("[0-9a-f]*")], 0
        for status, path in sorted(kept, key=lambda entry: -entry[0].st_mtime):
            size += status.st_size
            if size > _KEPT_BYTES:
                path.unlink()
