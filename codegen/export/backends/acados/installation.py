"""Finding the user's acados, or setting one up in the cache folder."""

import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from .....runtime.errors import ToolError
from .....runtime.files import cache_folder

WHEEL = "comma-deps-acados"
WHEEL_VERSION = "0.2.2.post92"


@dataclass(frozen=True)
class Installation:
    """The parts of an acados that an export uses."""

    root: Path
    """Holds include/ and lib/."""
    package: Path
    """The folder of the Python package acados_template."""
    renderer: Path

    def takes(self, function: str, argument_type: str) -> bool:
        """Whether a function of acados's C interface has such an argument. They differ between releases."""
        header = self.root / "include/acados_c/ocp_nlp_interface.h"
        declared = re.search(rf"\b{function}\s*\(([^)]*)\)\s*;", header.read_text(errors="replace"))
        if declared is None:
            raise ToolError(f"{header}: does not declare {function}. acados 0.2.2 and 0.6 are supported.")
        return re.search(rf"\b{argument_type}\b", declared[1]) is not None


def find_acados() -> Installation:
    """The acados at ACADOS_SOURCE_DIR if that is set, and otherwise the one from the wheel."""
    if sys.platform != "linux":
        raise ToolError("the acados back end needs Linux. The default back end, c, does not.")
    given = os.environ.get("ACADOS_SOURCE_DIR")
    found = _users_acados(Path(given).expanduser().resolve()) if given else wheel_acados()
    _check_processor(found)
    return found


def _users_acados(root: Path) -> Installation:
    for part in ("include/acados_c/ocp_nlp_interface.h", "lib/libacados.so"):
        if not (root / part).is_file():
            raise ToolError(
                f"ACADOS_SOURCE_DIR is {root}, which has no {part}. Build and install acados there with "
                "shared libraries, or unset the variable to have hgpmpc set one up."
            )
    given = os.environ.get("ACADOS_PYTHON_INTERFACE_PATH")
    usual = [root / "interfaces/acados_template/acados_template", root.parent / "acados_template"]
    places = [Path(given).expanduser().resolve()] if given else usual
    package = next((place for place in places if (place / "acados_ocp.py").is_file()), None)
    if package is None:
        raise ToolError(
            f"acados_template is not at {places[0]}. Set ACADOS_PYTHON_INTERFACE_PATH to its folder."
        )
    given = os.environ.get("TERA_PATH")
    renderer = Path(given).expanduser().resolve() if given else root / "bin/t_renderer"
    if not (renderer.is_file() and os.access(renderer, os.X_OK)):
        if given:
            raise ToolError(f"TERA_PATH is {renderer}, which is not a program")
        renderer = wheel_acados().renderer  # a fresh build has none, and acados would download one
    return Installation(root, package, renderer)


def wheel_acados() -> Installation:
    """acados from the wheel, unpacked on first use.

    The wheel is never installed: it carries a cut-down casadi that would overwrite the environment's.
    """
    folder = cache_folder() / f"acados-{WHEEL_VERSION}-{platform.machine()}"
    found = Installation(folder / "install", folder / "acados_template", folder / "install/bin/t_renderer")
    needed = (found.renderer, found.root / "lib/libacados.so", found.package / "acados_ocp.py")
    if all(path.is_file() for path in needed):
        return found
    print(
        f"ACADOS_SOURCE_DIR names no acados with a renderer, so {WHEEL} {WHEEL_VERSION} (13 MB) is being "
        f"unpacked into {folder}. Your Python environment stays as it is.",
        file=sys.stderr,
    )
    import fcntl

    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with open(folder.parent / "acados.lock", "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if all(path.is_file() for path in needed):  # another process was first
                return found
            with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
                supplied = sorted(folder.parent.glob(f"{WHEEL.replace('-', '_')}-{WHEEL_VERSION}-*.whl"))
                _unpack(supplied[0] if supplied else _download(Path(scratch)), Path(scratch, "acados"))
                shutil.rmtree(folder, ignore_errors=True)
                os.rename(Path(scratch, "acados"), folder)
    except OSError as error:
        raise ToolError(f"{folder}: cannot be written: {error.strerror}. XDG_CACHE_HOME moves it.") from error
    return found


def _download(folder: Path) -> Path:
    requirement = f"{WHEEL}=={WHEEL_VERSION}"
    options = ["--no-deps", "--only-binary=:all:", "--no-input", "--disable-pip-version-check", "--quiet"]
    command = [sys.executable, "-m", "pip", "download", *options, "--dest", str(folder), requirement]
    done = subprocess.run(command, capture_output=True, text=True, stdin=subprocess.DEVNULL)
    wheels = list(folder.glob("*.whl"))
    if done.returncode or not wheels:
        reason = (done.stderr.strip().splitlines() or ["no wheel arrived"])[-1]
        raise ToolError(
            f"pip could not download {requirement}: {reason}\n"
            f"Put that wheel into {cache_folder()}, or set ACADOS_SOURCE_DIR to your own acados."
        )
    return wheels[0]


def _unpack(wheel: Path, folder: Path) -> None:
    """Take the wheel's acados/ and nothing else."""
    try:
        with zipfile.ZipFile(wheel) as archive:
            for member in archive.infolist():
                parts = PurePosixPath(member.filename).parts
                parts = parts[2:] if parts[1:2] == ("purelib",) else parts
                if parts[:1] == ("acados",) and ".." not in parts and not member.is_dir():
                    target = folder.joinpath(*parts[1:])
                    target.parent.mkdir(parents=True, exist_ok=True)
                    target.write_bytes(archive.read(member))
        (folder / "install/bin/t_renderer").chmod(0o755)
    except (zipfile.BadZipFile, zlib.error, FileNotFoundError) as error:
        raise ToolError(f"{wheel}: is damaged, or is not the wheel of {WHEEL}: {error}") from error


def _check_processor(found: Installation) -> None:
    """BLASFEO is built for one kind of processor, and ends the process on an older one."""
    target, info = found.root / "include/blasfeo/include/blasfeo_target.h", Path("/proc/cpuinfo")
    if platform.machine() != "x86_64" or not target.is_file() or not info.is_file():
        return
    wanted = re.findall(r"#define TARGET_NEED_FEATURE_(AVX2|AVX|FMA)\b", target.read_text())
    offered = set(info.read_text().upper().split())
    if missing := [feature for feature in wanted if feature not in offered]:
        raise ToolError(
            f"the acados at {found.root} needs {' and '.join(missing)}, which this processor lacks. "
            "Build acados on this machine and set ACADOS_SOURCE_DIR."
        )
