"""What a model keeps of its map, so that runs on different days add up."""

from __future__ import annotations

import io
import json
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from ...runtime.errors import InputError
from .grid import PALETTE, Grid, palette_bytes
from .memory import Memory
from .siren import Siren

FORMAT_VERSION = 1
_INDEX, _ARRAYS = "map.json", "map.npz"
_MEMORY_PARTS = ("points", "labels", "weights", "runs", "passes")
_SIREN_PARTS = ("low", "high", "origin", "gain")


@dataclass(frozen=True)
class MappedRun:
    digest: str
    unknown: int  # samples that no mode explained
    again: bool = False  # the GPs have changed since, so the log may be mapped once more


@dataclass(frozen=True, eq=False)
class MapState:
    memory: Memory
    function: Grid | Siren  # the map itself
    runs: tuple[MappedRun, ...]

    def probabilities(self, points: np.ndarray) -> np.ndarray:
        return self.function.probabilities(points)

    def with_modes(self, old: Sequence[str], new: Sequence[str]) -> MapState:
        """The same map over other modes. An added mode is nowhere likelier than the kept ones."""
        kept = np.array([name in old for name in new])
        source = [list(old).index(name) for name in new if name in old]

        def columns(table: np.ndarray, fill: np.ndarray | float) -> np.ndarray:
            result = np.empty((*table.shape[:-1], len(new)), table.dtype)
            result[...] = fill
            result[..., kept] = table[..., source]
            return result

        labels = columns(self.memory.labels, 0.0)
        share = labels.sum(axis=1)
        memory = replace(self.memory, labels=labels / np.maximum(share, 1e-300)[:, None]).take(share > 0.5)
        function = self.function
        if isinstance(function, Grid):
            mixtures = columns(function.mixtures, function.mixtures.min(axis=1, keepdims=True))
            function = replace(function, palette=palette_bytes(mixtures))
        else:
            last, moments = function.layers[-1], function.moments[-1]
            typical = last[:, source or slice(None)].mean(axis=1, keepdims=True)
            typical[-1] -= 2
            function = replace(
                function,
                layers=(*function.layers[:-1], columns(last, typical)),
                moments=(*function.moments[:-1], columns(moments, moments.mean(axis=-1, keepdims=True))),
            )
        added = not kept.all()
        runs = tuple(replace(run, again=run.again or (added and run.unknown > 0)) for run in self.runs)
        state = MapState(memory, function, runs)
        return state.reopened() if added else state

    def reopened(self) -> MapState:
        """The same map for other GPs, which may label its logs better. A network cannot unlearn a log."""
        if not isinstance(self.function, Grid):
            return self
        return replace(self, runs=tuple(replace(run, again=True) for run in self.runs))

    def to_files(self) -> dict[str, bytes]:
        function, network = self.function, None
        arrays = {name: getattr(self.memory, name) for name in _MEMORY_PARTS}
        if isinstance(function, Grid):
            arrays |= {"low": function.low, "scale": function.scale, "axes": np.stack(function.axes)}
            arrays |= {"cells": function.cells, "palette": function.palette}
        else:
            network = {"omega0": function.omega0, "steps": function.steps, "layers": len(function.layers)}
            arrays |= {name: getattr(function, name) for name in _SIREN_PARTS}
            arrays |= {f"layer_{i}": layer for i, layer in enumerate(function.layers)}
            arrays |= {f"moments_{i}": moments for i, moments in enumerate(function.moments)}
        stream = io.BytesIO()
        np.savez(stream, allow_pickle=False, **arrays)
        index = {"format": FORMAT_VERSION, "runs": [asdict(run) for run in self.runs], "siren": network}
        return {_INDEX: (json.dumps(index, indent=1) + "\n").encode(), _ARRAYS: stream.getvalue()}

    @classmethod
    def from_files(cls, files: Mapping[str, bytes], where: str | Path) -> MapState:
        """Read what `to_files` gave; other files are ignored. `where` names the model in messages."""
        for name in (_INDEX, _ARRAYS):
            if name not in files:
                raise InputError(f"{where}: the model is damaged: {name} is missing")
        try:
            index = json.loads(files[_INDEX])
            newer = index["format"] > FORMAT_VERSION
            state = None if newer else cls._read(index, files[_ARRAYS])
        except (
            *(ValueError, KeyError, TypeError, IndexError, EOFError, OSError, RuntimeError),
            *(zipfile.BadZipFile, zlib.error),
        ) as error:
            raise InputError(f"{where}: the map ({_INDEX}, {_ARRAYS}) is damaged: {error}") from error
        if state is None:
            raise InputError(
                f"{where}: {_INDEX} has format {index['format']}, and this hgpmpc reads up to "
                f"{FORMAT_VERSION}. Upgrade hgpmpc."
            )
        return state

    @classmethod
    def _read(cls, index: dict, content: bytes) -> MapState:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            arrays = dict(archive)
        if not all(np.isfinite(array).all() for array in arrays.values()):
            raise ValueError("it holds values that are not finite")
        arrays.setdefault("passes", np.ones(len(arrays["runs"])))  # which a map may lack
        memory = Memory(*(arrays[name] for name in _MEMORY_PARTS))
        function = _read_grid(arrays) if index["siren"] is None else _read_siren(arrays, index["siren"])
        (samples, variables), modes = memory.points.shape, memory.labels.shape[1]
        if not (
            len(memory.labels) == len(memory.weights) == len(memory.runs) == len(memory.passes) == samples
            and len(function.low) == variables
            and function.probabilities(np.zeros((1, variables))).shape == (1, modes)
        ):
            raise ValueError("its parts do not fit each other")
        return cls(memory, function, tuple(MappedRun(**run) for run in index["runs"]))


def _read_grid(arrays: Mapping[str, np.ndarray]) -> Grid:
    grid = Grid(arrays["low"], arrays["scale"], tuple(arrays["axes"]), arrays["cells"], arrays["palette"])
    if not (
        len(grid.low) == len(grid.scale) == len(grid.axes)
        and len(grid.palette) == PALETTE
        and all(table.dtype == np.uint8 for table in (grid.palette, grid.cells, *grid.axes))
        and all(axis.max() < count for axis, count in zip(grid.axes, grid.cells.shape, strict=True))
    ):
        raise ValueError("its tables do not fit each other")
    return grid


def _read_siren(arrays: Mapping[str, np.ndarray], network: dict) -> Siren:
    low, high, origin, gain = (arrays[name] for name in _SIREN_PARTS)
    layers = tuple(arrays[f"layer_{i}"] for i in range(network["layers"]))
    moments = tuple(arrays[f"moments_{i}"] for i in range(network["layers"]))
    return Siren(low, high, origin, gain, float(network["omega0"]), layers, moments, int(network["steps"]))
