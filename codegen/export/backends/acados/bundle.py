"""A private copy of acados's headers and libraries, for an export to carry."""

import hashlib
import string
from dataclasses import dataclass

from .installation import Installation

INCLUDE_DIRS = ("acados/include", "acados/include/blasfeo/include", "acados/include/hpipm/include")


@dataclass(frozen=True)
class Bundle:
    """Files by their path in the export."""

    files: dict[str, bytes]
    libraries: tuple[str, ...]
    """The shared libraries among the files, each after those that it needs."""


def bundle(acados: Installation) -> Bundle:
    """Copy acados, with its libraries under names that depend on their content.

    The dynamic loader keeps one library per name in a process. CasADi brings its own libblasfeo.so and
    libhpipm.so, and two exports may come from different releases of acados. Three other letters in place
    of "lib" keep them apart, and the name keeps its length, so it can be replaced inside the binaries.
    """
    binaries = _with_dependencies(acados)
    digest = hashlib.sha256(b"".join(binaries.values())).digest()
    tag = "".join(string.ascii_uppercase[byte % 26] for byte in digest[:3])
    files = {}
    for name, content in binaries.items():
        for other in binaries:
            content = content.replace(_entry(other), _entry(tag + other[3:]))
        files[f"acados/lib/{tag}{name[3:]}"] = content
    libraries = tuple(files)
    for part in ("acados", "acados_c", "blasfeo", "hpipm"):
        for header in sorted((acados.root / "include" / part).rglob("*.h")):
            files[f"acados/{header.relative_to(acados.root)}"] = header.read_bytes()
    return Bundle(files, libraries)


def _entry(name: str) -> bytes:
    """A name as it stands in an ELF string table."""
    return b"\0" + name.encode() + b"\0"


def _with_dependencies(acados: Installation) -> dict[str, bytes]:
    """libacados, last, and whatever it needs from its own folder, each under its soname."""
    present = sorted(path for path in (acados.root / "lib").glob("lib*.so*") if path.is_file())
    ordered: dict[str, bytes] = {}
    visited = set()

    def visit(name: str) -> None:
        stem = name.partition(".so")[0]
        if stem in visited:
            return
        visited.add(stem)
        content = (acados.root / "lib" / name).read_bytes()
        for path in present:
            if _entry(path.name) in content:
                visit(path.name)
                if path.name.partition(".so")[0] == stem:
                    name = path.name
        ordered[name] = content

    visit("libacados.so")
    return ordered
