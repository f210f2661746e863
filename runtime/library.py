"""Loading an export's compiled library, and calling it."""

import ctypes
import hashlib
import re
import tempfile
import weakref
from pathlib import Path

from . import compiler
from .compiler import FLAGS, find_compiler
from .errors import InputError, ToolError
from .files import write_atomic
from .manifest import Manifest

__all__ = ["FLAGS", "Instance", "built_libraries", "find_compiler", "load"]

_POINTER, _INT = ctypes.c_void_p, ctypes.c_int
_SIGNATURES: dict[str, list[type]] = {
    "init": [],
    "free": [],
    "reset": [],
    "profile": [_INT],
    "map_function": [_POINTER],
    "map_blob": [ctypes.c_char_p, ctypes.c_size_t],
    "set_options": [_POINTER],
    "set_weights": [_POINTER, _INT],
    "set_bounds": [_POINTER],
    "set_probability": [_POINTER],
    "set_parameters": [_POINTER],
    "read": [ctypes.c_char_p, _POINTER],
    "every_variance": [_INT],
    "feedback": [_POINTER, ctypes.c_double, _POINTER],
}
"""The calls of host/<name>_host.c, each after the instance. Not every export has the last two.

`step` and `set_varying` are not among them: they are given ready pointers and whole numbers, and checking
those takes time.
"""


def built_libraries(folder: Path, manifest: Manifest) -> list[Path]:
    """The libraries compiled in a folder, for any machine: lib/<name>-<code and machine>-<content>.so."""
    pattern = re.compile(re.escape(manifest.name) + r"-[0-9a-f]{8}-[0-9a-f]{8}\.so")
    return sorted(path for path in (folder / "lib").glob("*.so") if pattern.fullmatch(path.name))


def load(folder: Path, manifest: Manifest) -> ctypes.CDLL:
    """Open the folder's library, compiling it first if there is no sound one for this machine.

    Its name holds a hash of its content, so a process that has opened an earlier export never gets that one
    back from the system's loader.
    """
    manifest.check_code(folder)
    stem = f"{manifest.name}-{_short((manifest.id + compiler.machine()).encode())}"
    for path in built_libraries(folder, manifest):
        if path.name == f"{stem}-{_short(path.read_bytes())}.so":
            return _open(path, folder, manifest)
    with tempfile.TemporaryDirectory(prefix="hgpmpc-") as scratch:
        content = compiler.compile_library(folder, manifest)
        path = folder / "lib" / f"{stem}-{_short(content)}.so"
        try:
            write_atomic(path, content)
        except InputError:  # a read-only folder
            path = Path(scratch) / path.name
            path.write_bytes(content)
        return _open(path, folder, manifest)


def _short(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:8]


def _copy_to_load(path: Path) -> Path:
    """Windows neither deletes a loaded library nor renames its folder, so a copy is what is loaded."""
    copy, content = Path(tempfile.gettempdir()) / "hgpmpc" / path.name, path.read_bytes()
    if not copy.is_file() or copy.read_bytes() != content:
        write_atomic(copy, content)
    return copy


def _open(path: Path, folder: Path, manifest: Manifest) -> ctypes.CDLL:
    try:
        for dependency in manifest.libraries:
            ctypes.CDLL(str((folder / dependency).resolve()))
        opened = ctypes.CDLL(str(_copy_to_load(path) if compiler.WINDOWS else path.resolve()))
    except OSError as error:
        advice = ". Its disk may be mounted noexec: use another folder, or TMPDIR" * (
            "map segment" in str(error)
        )
        raise ToolError(f"{path}: cannot be loaded: {error}{advice}") from error
    opened.hgpmpc_id.restype, opened.hgpmpc_size.restype = ctypes.c_ulong, ctypes.c_size_t
    if opened.hgpmpc_id() != int(manifest.id, 16):
        raise InputError(f"{path}: comes from a different export. Delete it, and it will be rebuilt.")
    for name, arguments in _SIGNATURES.items():
        if hasattr(opened, f"hgpmpc_{name}"):
            getattr(opened, f"hgpmpc_{name}").argtypes = [_POINTER, *arguments]
    return opened


class Instance:
    """The memory of one controller, with the library that works on it."""

    def __init__(self, opened: ctypes.CDLL, manifest: Manifest) -> None:
        self.library = opened
        self.memory: int = opened.hgpmpc_size(0)
        self.handle = (ctypes.c_double * (opened.hgpmpc_size(1) // 8 + 1))()
        ready = opened.hgpmpc_init(self.handle)
        self.close = weakref.finalize(self, opened.hgpmpc_free, self.handle)
        if not ready:
            raise InputError(
                f"the problem {manifest.name} cannot be solved at its trim point in {manifest.precision} "
                "precision: its weights or derivatives are too large or too small. Check `trim` and the units"
                + (", or export in double precision." if manifest.precision == "single" else ".")
            )

    @property
    def plain_memory(self) -> int:
        """Bytes of an instance on a processor without vectors."""
        if not hasattr(self.library, "hgpmpc_plain_size"):  # an export of format 1 has no vectors
            return self.memory
        size = self.library.hgpmpc_plain_size
        size.restype = ctypes.c_size_t
        return int(size())

    def call(self, name: str, *arguments: object) -> int:
        """Call hgpmpc_<name> on this instance."""
        return int(getattr(self.library, f"hgpmpc_{name}")(self.handle, *arguments))
