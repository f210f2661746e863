"""Compiling an export for this machine, and calling the result."""

import ctypes
import hashlib
import os
import platform
import re
import shlex
import shutil
import subprocess
import tempfile
import weakref
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

from .errors import InputError, ToolError
from .files import write_atomic
from .manifest import Manifest

FLAGS = ("-std=c99", "-O3", "-ffp-contract=fast", "-fno-math-errno", "-fno-trapping-math")
"""None of these lets the compiler assume that numbers are finite."""

_POINTER, _INT = ctypes.c_void_p, ctypes.c_int
_SIGNATURES: dict[str, list[type]] = {
    "init": [],
    "free": [],
    "reset": [],
    "profile": [_INT],
    "map_function": [_POINTER],
    "map_blob": [ctypes.c_char_p, ctypes.c_size_t],
    "step": [_POINTER, _INT, _INT, _POINTER],
    "set_options": [_POINTER],
    "set_weights": [_POINTER, _INT],
    "set_bounds": [_POINTER],
    "set_probability": [_POINTER],
    "set_parameters": [_POINTER],
    "read": [ctypes.c_char_p, _POINTER],
    "set_further_weights": [_POINTER],
    "set_varying": [_POINTER],
    "feedback": [_POINTER, ctypes.c_double, _POINTER],
}
"""The calls of host/<name>_host.c, each after the instance. Not every export has the last three."""


def find_compiler() -> list[str] | None:
    """The command that compiles C: $CC, else the first of cc, gcc and clang."""
    commands = [shlex.split(os.environ["CC"])] if os.environ.get("CC") else [["cc"], ["gcc"], ["clang"]]
    return next((command for command in commands if command and shutil.which(command[0])), None)


@cache
def _machine() -> str:
    """What a library tuned for this processor depends on."""
    features = ""
    if (info := Path("/proc/cpuinfo")).exists():
        found = re.search(r"^(?:flags|Features)\s*:(.*)$", info.read_text(), re.MULTILINE)
        features = found.group(1) if found else ""
    return " ".join([platform.system(), platform.machine(), *platform.libc_ver(), features])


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
    stem = f"{manifest.name}-{_short((manifest.id + _machine()).encode())}"
    for path in built_libraries(folder, manifest):
        if path.name == f"{stem}-{_short(path.read_bytes())}.so":
            return _open(path, folder, manifest)
    with tempfile.TemporaryDirectory(prefix="hgpmpc-") as scratch:
        content = _compile(folder, manifest, Path(scratch))
        path = folder / "lib" / f"{stem}-{_short(content)}.so"
        try:
            write_atomic(path, content)
        except InputError:  # a read-only folder
            path = Path(scratch) / path.name
            path.write_bytes(content)
        return _open(path, folder, manifest)


def _short(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:8]


def _compile(folder: Path, manifest: Manifest, scratch: Path) -> bytes:
    compiler = find_compiler()
    if compiler is None:
        raise ToolError(f"{folder}: must be compiled for this machine, but no C compiler was found (set CC)")

    def run(*arguments: str) -> None:
        done = subprocess.run(
            [*compiler, *arguments], cwd=folder, capture_output=True, text=True, errors="replace"
        )
        if done.returncode != 0:
            raise ToolError(f"{compiler[0]} failed on the controller {manifest.name}:\n{done.stderr[-4000:]}")

    tuning = {"x86_64": ["-march=native"], "aarch64": ["-mcpu=native"]}.get(platform.machine(), [])
    includes = [f"-I{directory}" for directory in ("include", *manifest.include_dirs)]

    def compile_one(source: str, target: str) -> None:
        effort = ["-O1"] if source.endswith(("_trim.c", "_settings.c")) else []  # they are not part of a step
        run(*FLAGS, *effort, *tuning, *includes, "-fPIC", "-fvisibility=hidden", "-c", source, "-o", target)

    sources = [name for name in manifest.files if re.fullmatch(r"(src|host)/[^/]+\.c", name)]
    objects = [str(scratch / f"{index}.o") for index in range(len(sources))]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(compile_one, sources, objects))
    run("-shared", *objects, *manifest.libraries, "-lm", "-o", str(scratch / "controller.so"))
    return (scratch / "controller.so").read_bytes()


def _open(path: Path, folder: Path, manifest: Manifest) -> ctypes.CDLL:
    try:
        for dependency in manifest.libraries:
            ctypes.CDLL(str((folder / dependency).resolve()))
        opened = ctypes.CDLL(str(path.resolve()))
    except OSError as error:
        raise ToolError(f"{path}: cannot be loaded: {error}") from error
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

    def call(self, name: str, *arguments: object) -> int:
        """Call hgpmpc_<name> on this instance."""
        return int(getattr(self.library, f"hgpmpc_{name}")(self.handle, *arguments))
