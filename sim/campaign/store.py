"""The folder in which a campaign keeps its finished runs: one NumPy archive for each seed."""

from __future__ import annotations

import io
import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from ...runtime.errors import InputError
from ...runtime.files import write_atomic

FORMAT = 1
INDEX = "campaign.json"


def encode(result: Any) -> bytes:
    """Pack dicts, lists, tuples, text, bytes, numbers and arrays, nested at will, without pickle."""
    arrays: dict[str, Any] = {}

    def keep(array: np.ndarray) -> str:
        name = f"array{len(arrays)}"
        arrays[name] = array
        return name

    def describe(value: Any, where: str) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, bytes):
            return {"bytes": keep(np.frombuffer(value, np.uint8))}
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            return {"array": keep(value)}
        if isinstance(value, list | tuple):
            kind = "list" if isinstance(value, list) else "tuple"
            return {kind: [describe(item, f"{where}[{i}]") for i, item in enumerate(value)]}
        if isinstance(value, dict) and all(isinstance(key, str) for key in value):
            return {"dict": {key: describe(item, f"{where}[{key!r}]") for key, item in value.items()}}
        raise InputError(
            f"a campaign cannot store {where}, of type {type(value).__name__}: return numbers, text, "
            "bytes and arrays, in lists or in dicts with text keys"
        )

    layout = json.dumps(describe(result, "result")).encode()
    buffer = io.BytesIO()
    np.savez_compressed(buffer, layout=np.frombuffer(layout, np.uint8), **arrays)
    return buffer.getvalue()


def decode(packed: bytes) -> Any:
    """The inverse of `encode`."""
    with np.load(io.BytesIO(packed), allow_pickle=False) as archive:

        def build(node: Any) -> Any:
            if not isinstance(node, dict):
                return node
            ((kind, content),) = node.items()
            if kind == "dict":
                return {key: build(item) for key, item in content.items()}
            if kind in ("list", "tuple"):
                items = [build(item) for item in content]
                return items if kind == "list" else tuple(items)
            return archive[content].tobytes() if kind == "bytes" else archive[content]

        return build(json.loads(archive["layout"].tobytes()))


class CampaignStore:
    """Finished runs on disk. It refuses a folder that a campaign with other settings has filled."""

    def __init__(self, folder: str | os.PathLike[str], settings: dict[str, Any]) -> None:
        self.folder = Path(folder)
        settings = json.loads(json.dumps(settings, default=str))
        index = self.folder / INDEX
        if any(self.folder.glob("seed-*.npz")):
            self._check(index, settings)
            return
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{self.folder}: cannot keep a campaign here: {error.strerror}") from None
        write_atomic(index, json.dumps({"format": FORMAT, "settings": settings}, indent=2) + "\n")

    def _check(self, index: Path, settings: dict[str, Any]) -> None:
        advice = "choose another folder, or delete this one to start again"
        try:
            stored = json.loads(index.read_bytes())
            version, before = stored["format"], dict(stored["settings"])
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(
                f"{index}: missing or damaged, so the runs beside it are unknown; {advice}"
            ) from None
        if version != FORMAT:
            raise InputError(f"{index}: format {version!r}, and this version reads {FORMAT}; {advice}")
        changed = [
            name
            for name in sorted({*before, *settings})
            if json.dumps(before.get(name), sort_keys=True) != json.dumps(settings.get(name), sort_keys=True)
        ]
        if changed:
            raise InputError(f"{self.folder}: holds a campaign with another {', '.join(changed)}; {advice}")

    def _path(self, seed: int) -> Path:
        return self.folder / f"seed-{seed}.npz"

    def finished(self, seeds: list[int]) -> dict[int, Any]:
        """The stored results among `seeds`. A damaged file counts as a run still to do."""
        results = {}
        for seed in seeds:
            try:
                results[seed] = decode(self._path(seed).read_bytes())
            except (OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile, zlib.error):
                continue
        return results

    def save(self, seed: int, packed: bytes) -> None:
        write_atomic(self._path(seed), packed)
