"""Compiling an export's C into a shared library, from objects that are kept between exports."""

import functools
import os
import platform
import re
import shlex
import shutil
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from . import cache
from .errors import ToolError
from .manifest import Manifest

FLAGS = ("-std=c99", "-O3", "-ffp-contract=fast", "-fno-math-errno", "-fno-trapping-math")
"""None of these lets the compiler assume that numbers are finite."""

WINDOWS = os.name == "nt"
_ID_SOURCE = """#ifdef _WIN32
__declspec(dllexport)
#else
__attribute__((visibility("default")))
#endif
unsigned long hgpmpc_id(void) { return 0x%sUL; }
"""


def find_compiler() -> list[str] | None:
    """The command that compiles C: $CC, else the first of cc, gcc and clang."""
    commands = [_words(os.environ["CC"])] if os.environ.get("CC") else [["cc"], ["gcc"], ["clang"]]
    return next((command for command in commands if command and shutil.which(command[0])), None)


def no_compiler() -> str:
    """Why `find_compiler` finds none."""
    given = os.environ.get("CC")
    return f"no C compiler was found ({f'CC is {given!r}' if given else 'install one, or set CC'})"


def _words(command: str) -> list[str]:
    """A command's words. On Windows a backslash parts folders, and escapes nothing."""
    if shutil.which(command):  # a path, perhaps with spaces
        return [command]
    try:
        return shlex.split(command.replace("\\", "\\\\") if WINDOWS else command)
    except ValueError as error:
        raise ToolError(f"CC is {command!r}, which is no command: {error}") from error


@functools.cache
def _features() -> str:
    """What this processor can do; empty where the system does not say."""
    info = Path("/proc/cpuinfo")
    found = info.exists() and re.search(r"^(?:flags|Features)\s*:(.*)$", info.read_text(), re.MULTILINE)
    return found.group(1) if found else ""


@functools.cache
def machine() -> str:
    """What a library tuned for this processor depends on."""
    return " ".join([platform.system(), platform.machine(), *platform.libc_ver(), _features()])


def compile_library(folder: Path, manifest: Manifest) -> bytes:
    """The shared library of an export whose code has been checked against its manifest.

    The export's id changes with any file and stands in all of them. So a copy without it is compiled, of
    which most files are the same as in the last export, and the id gets a file of its own.
    """
    compiler = find_compiler()
    if compiler is None:
        raise ToolError(f"{folder}: must be compiled for this machine, but {no_compiler()}")
    if re.fullmatch(r"(clang-)?cl(\.exe)?", Path(compiler[0]).name.lower()):
        raise ToolError(f"CC is {compiler[0]}, but the library for Python needs gcc (MinGW) or clang")

    def run(*arguments: str | Path, cwd: Path) -> str:
        command = [shutil.which(compiler[0]) or compiler[0], *compiler[1:], *map(str, arguments)]
        command[0] = os.path.abspath(command[0])
        done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, errors="replace")
        if done.returncode != 0:
            raise ToolError(f"{compiler[0]} failed on the controller {manifest.name}:\n{done.stderr[-4000:]}")
        return done.stdout

    texts = _without_id(folder, manifest)
    sources = [name for name in texts if re.fullmatch(r"(src|host)/[^/]+\.c", name)]
    foreign = [digest for name, digest in manifest.files.items() if name.startswith(manifest.include_dirs)]
    headers = {name: text for name, text in texts.items() if name not in sources}
    common = repr([compiler, run("--version", cwd=folder), machine(), foreign, headers]).encode()
    includes = ["-Iinclude", *(f"-I{folder.absolute() / directory}" for directory in manifest.include_dirs)]

    with tempfile.TemporaryDirectory(prefix="hgpmpc-") as name:
        scratch = Path(name)
        for path, text in {**texts, "id.c": (_ID_SOURCE % manifest.id).encode()}.items():
            (scratch / path).parent.mkdir(parents=True, exist_ok=True)
            (scratch / path).write_bytes(text)

        def compile_one(source: str) -> None:
            flags, target = _flags(source), scratch / f"{source}.o"
            key = common + repr(flags).encode() + texts[source]
            if (kept := cache.recall(key)) is not None:
                target.write_bytes(kept)
            else:
                run(*flags, *includes, "-c", source, "-o", f"{source}.o", cwd=scratch)
                cache.keep(key, target.read_bytes())

        def effort(source: str) -> tuple[bool, int]:
            return source.endswith(("_linearise.c", "_margins.c")), len(texts[source])

        with ThreadPoolExecutor(os.cpu_count()) as pool:  # the longest first, so that none runs on alone
            list(pool.map(compile_one, sorted(sources, key=effort, reverse=True)))
        objects = [scratch / "id.c", *(scratch / f"{source}.o" for source in sources)]
        platform_flags = [] if WINDOWS else ["-fPIC", "-lm"]
        run("-shared", *objects, *manifest.libraries, *platform_flags, "-o", scratch / "lib.so", cwd=folder)
        cache.prune()
        return (scratch / "lib.so").read_bytes()


def _without_id(folder: Path, manifest: Manifest) -> dict[str, bytes]:
    pattern = re.compile(rb"(?<=0x)%b(?=UL)|(?<=_)%b\b" % ((manifest.id.encode(),) * 2))
    names = [name for name in manifest.files if re.fullmatch(r"(include|src|host)(/[\w-][\w.-]*)+", name)]
    return {name: pattern.sub(b"0", (folder / name).read_bytes()) for name in names}


def _flags(source: str) -> list[str]:
    effort = ["-O1"] if source.endswith(("_trim.c", "_settings.c")) else []  # they are not part of a step
    flags = [*FLAGS, *effort, "-Dhgpmpc_id=hgpmpc_no_id"]
    if WINDOWS:  # not tuned, since MinGW does not align the stack for AVX
        return flags
    # Without the features in its name, a tuned library could be loaded on a processor that lacks them.
    native = {"x86_64": ["-march=native"], "aarch64": ["-mcpu=native"]} if _features() else {}
    tuning = native.get(platform.machine(), [])
    return [*flags, *tuning, "-fPIC", "-fvisibility=hidden"]
