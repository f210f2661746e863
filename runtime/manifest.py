"""manifest.json: what an exported folder holds."""

import dataclasses
import hashlib
import json
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .errors import InputError

MANIFEST = "manifest.json"
MAP_FILE = "map.onnx"
FORMAT = "hgpmpc export"
VERSION = 2


@dataclass(frozen=True)
class Manifest:
    """The description of an export. docs/formats.md has the file's layout."""

    id: str
    """A hash of the generated code, also compiled into it."""
    name: str
    backend: str
    precision: str
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    angles: tuple[str, ...]
    modes: tuple[str, ...]
    rates: tuple[str, ...]
    map_over: tuple[str, ...]
    rows: tuple[str, ...]
    """The bounded states, the bounded outputs, then the limits."""
    dt: float
    horizon: int
    delay: float
    probability: float
    parameters: dict[str, float]
    bounds: dict[str, tuple[float, float]]
    """Of every state, input, limit and bounded output, in that order."""
    options: dict[str, Any]
    phases: tuple[str, ...]
    track_length: int
    include_dirs: tuple[str, ...]
    libraries: tuple[str, ...]
    files: dict[str, str]
    """The SHA-256 of every file that the export wrote, but for this one and the compiled library."""
    hidden: tuple[str, ...] = ()
    """The states that the controller keeps for itself, after the measured ones."""
    quaternions: tuple[tuple[str, ...], ...] = ()
    varying: tuple[str, ...] = ()
    further_weights: tuple[str, ...] = ()
    """The weighted outputs, then the weighted changes of inputs."""
    largest_states: tuple[float, ...] = ()
    """Beyond these, a state is refused."""
    map_is_compiled_in: bool = False
    """The exported map.onnx is the very grid that the C holds."""
    version: int = VERSION

    def to_bytes(self) -> bytes:
        """The file's content. JSON objects have no order, so what is ordered is stored as lists."""
        data = dataclasses.asdict(self)
        data["bounds"] = [
            [n, *(v if math.isfinite(v) else None for v in pair)] for n, pair in self.bounds.items()
        ]
        data["parameters"], data["options"] = list(self.parameters.items()), list(self.options.items())
        whole = {"format": FORMAT, "version": data.pop("version"), **data, "checksum": _checksum(data)}
        return (json.dumps(whole, indent=1) + "\n").encode()

    @classmethod
    def load(cls, folder: str | Path) -> "Manifest":
        """Read the manifest of an exported folder."""
        path = Path(folder) / MANIFEST
        try:
            data = json.loads(path.read_bytes())
        except OSError as error:
            raise InputError(
                f"{folder}: is not an exported controller ({MANIFEST}: {error.strerror})"
            ) from error
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path}: is damaged: {error}") from error
        if not isinstance(data, dict) or data.pop("format", None) != FORMAT:
            raise InputError(f"{path}: is not the manifest of an hgpmpc export")
        version = data.pop("version", None)
        if isinstance(version, int) and version > VERSION:
            raise InputError(f"{path}: has format version {version}, newer than {VERSION}: upgrade hgpmpc")
        if version not in (1, 2) or data.pop("checksum", None) != _checksum(data):
            raise InputError(f"{path}: is damaged or was edited: its checksum does not match")
        data["bounds"] = {
            name: (-math.inf if lower is None else lower, math.inf if upper is None else upper)
            for name, lower, upper in data["bounds"]
        }
        data["parameters"], data["options"] = dict(data["parameters"]), dict(data["options"])
        data["quaternions"] = [tuple(names) for names in data.get("quaternions", [])]
        fields: dict[str, Any] = {k: tuple(v) if isinstance(v, list) else v for k, v in data.items()}
        return cls(**fields, version=version)

    def matches(self, name: str, content: bytes) -> bool:
        """Whether `content` is the exported file, but for the line endings of a Windows checkout."""
        return has_digest(content, self.files[name])

    def check_code(self, folder: Path) -> None:
        """Refuse code that is not this export's. The map is exempt, since users swap it."""
        for name in self.files:
            if not re.match(r"(include|src|host)/", name) and name not in self.libraries:
                continue
            try:
                content = (folder / name).read_bytes()
            except OSError as error:
                raise InputError(f"{folder / name}: {error.strerror}. Export again.") from error
            if not self.matches(name, content):
                raise InputError(
                    f"{folder / name}: was changed, or comes from a different export. Export again."
                )


def has_digest(content: bytes, digest: str) -> bool:
    """Whether that is the content's SHA-256, with its line endings as they are or as on Unix."""
    return any(
        hashlib.sha256(form).hexdigest() == digest for form in (content, content.replace(b"\r\n", b"\n"))
    )


def _checksum(data: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()
