"""The export under test: scratch copies of what is really in its folder, which is itself never changed."""

import ctypes
import dataclasses
import hashlib
from pathlib import Path

import numpy as np

from ...codegen.export.render import render
from ...codegen.model import Model
from ...codegen.problem.expansion import expand
from ...codegen.step.modes import Residual
from ...runtime import library
from ...runtime.controller import Controller
from ...runtime.errors import InputError
from ...runtime.manifest import MANIFEST, MAP_FILE, Manifest
from ...runtime.onnx_map import open_map
from ...runtime.result import Array
from .findings import Finding, judged

THE_USERS_TO_CHANGE = ("example/main.c", "CMakeLists.txt", "README.md")


class Subject:
    """An export, built twice over.

    `shipped` holds the compiled library as it was found, which the Python runtime would run. `rebuilt` is
    compiled now from the sources, as firmware would be. Both get a manifest that matches the files as they
    are, so that edited code is measured instead of refused.
    """

    def __init__(self, folder: Path, scratch: Path) -> None:
        self.folder, self.manifest = folder, Manifest.load(folder)
        self.model = Model.load(folder / "model")
        self.problem = self.model.problem
        self.real = np.float32 if self.manifest.precision == "single" else np.float64
        self._check_model_fits()
        self.onnx_map = open_map(folder / MAP_FILE, self.manifest) if self.problem.map_over else None
        self._files = self._read_files()
        self._libraries = {
            path.name: path.read_bytes() for path in library.built_libraries(folder, self.manifest)
        }

        self.rebuilt = scratch / "rebuilt"
        probe = render(
            "c/host/NAME_probe.c.jinja", name=self.manifest.name, precision=self.manifest.precision
        )
        manifest = self._copy(self.rebuilt, {"host/probe.c": probe.encode()})
        self._probe = library.load(self.rebuilt, manifest)

        # A library's name begins with a hash of the export and the machine.
        (built,) = library.built_libraries(self.rebuilt, manifest)
        stem = built.name.rpartition("-")[0]
        usable = {f"lib/{n}": c for n, c in self._libraries.items() if n.startswith(stem) and _sound(n, c)}
        self.shipped = scratch / "shipped" if usable else None
        if self.shipped:
            self._copy(self.shipped, usable)
        features = self.controller().stage_data().slope.shape[1]
        self._require_same("GP inputs", sum(map(len, self.problem.gp_indices)), features)

    def _check_model_fits(self) -> None:
        problem = self.problem
        found = {**vars(problem), "modes": self.model.modes, "rows": problem.rows.names}
        for key in (
            "name",
            "states",
            "inputs",
            "modes",
            "rates",
            "map_over",
            "horizon",
            "dt",
            "rows",
            "varying",
        ):
            self._require_same(key, found[key], getattr(self.manifest, key))
        self._require_same("hidden states", expand(problem).states[problem.nx :], self.manifest.hidden)
        self._require_same("parameters", list(problem.parameters), list(self.manifest.parameters))

    def _require_same(self, what: str, in_model: object, in_controller: object) -> None:
        if in_model != in_controller:
            raise InputError(
                f"{self.folder / 'model'}: is not the model of this export: it has {what} = {in_model}, "
                f"and the controller has {in_controller}. Export again."
            )

    def _read_files(self) -> dict[str, bytes]:
        files = {}
        for name in self.manifest.files:
            if Path(name).is_absolute() or ".." in Path(name).parts:
                raise InputError(f"{self.folder / MANIFEST}: lists {name!r}, which is outside the folder")
            try:
                files[name] = (self.folder / name).read_bytes()
            except OSError as error:
                if name.startswith(("include/", "src/", "host/")) or name in self.manifest.libraries:
                    raise InputError(f"{self.folder / name}: {error.strerror}. Export again.") from None
        for name in self.manifest.libraries:
            if _digest(files[name]) != self.manifest.files[name]:  # loading it could end the process
                raise InputError(f"{self.folder / name}: is damaged. Export again.")
        return files

    def _copy(self, target: Path, extra: dict[str, bytes]) -> Manifest:
        files = self._files | extra
        digests = {name: _digest(content) for name, content in files.items()}
        # The map's digest stays, since it tells the runtime whether the tables were made from that map.
        manifest = dataclasses.replace(
            self.manifest, files=digests | {MAP_FILE: self.manifest.files[MAP_FILE]}
        )
        for name, content in (files | {MANIFEST: manifest.to_bytes()}).items():
            (target / name).parent.mkdir(parents=True, exist_ok=True)
            (target / name).write_bytes(content)
        return manifest

    def controller(self, *, rebuilt: bool = False) -> Controller:
        """A new controller, on the shipped library if there is one for this machine."""
        return Controller.load(self.rebuilt if rebuilt or not self.shipped else self.shipped)

    def check_files(self) -> Finding:
        """Whether the folder holds what the export wrote, and no other source."""
        faults = []
        for name in self.manifest.files:
            if name in THE_USERS_TO_CHANGE:
                continue
            content = self._files.get(name)
            if content is None:
                faults.append(f"{name} is missing")
            elif not self.manifest.matches(name, content):
                faults.append(f"{name} was changed")
        # A header in src/ is found before the one of the same name in include/.
        headers = {Path(name).name for name in self.manifest.files if name.startswith("include/")}
        sources = sorted((self.folder / "src").iterdir())
        strays = (f"src/{path.name}" for path in sources if path.suffix == ".c" or path.name in headers)
        faults += [f"{name} is not from this export" for name in strays if name not in self.manifest.files]
        faults += [
            f"lib/{name} is damaged" for name, content in self._libraries.items() if not _sound(name, content)
        ]
        return judged("files", "files that are not as exported", len(faults), 0, "; ".join(faults))

    def gp(self, mode: int, features: Array) -> tuple[Array, Array, Array]:
        """The C's mean and variance [n, rates] and slope [n, GP inputs] of one mode."""
        inputs = np.ascontiguousarray(features, dtype=self.real)
        mean, variance = np.full((2, len(inputs), len(self.problem.rates)), np.nan, self.real)
        slope = np.full_like(inputs, np.nan)
        self._probe.hgpmpc_probe_gp(mode, len(inputs), *map(_pointer, (inputs, mean, variance, slope)))
        return mean.astype(float), variance.astype(float), slope.astype(float)

    def each_mode(self, features: Array) -> Residual:
        """The C's GPs of all modes at one point, as the NumPy step takes them."""
        rows = [self.gp(mode, features[None]) for mode in range(len(self.model.modes))]
        return Residual(*map(np.vstack, zip(*rows, strict=True)))

    def compiled_map(self, points: np.ndarray) -> Array:
        """The C's mode probabilities [n, modes]."""
        inputs = np.ascontiguousarray(points, dtype=self.real)
        probabilities = np.full((len(inputs), len(self.model.modes)), np.nan, self.real)
        self._probe.hgpmpc_probe_map(len(inputs), _pointer(inputs), _pointer(probabilities))
        return probabilities.astype(float)


def _pointer(array: np.ndarray) -> ctypes.c_void_p:
    return ctypes.c_void_p(array.ctypes.data)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _sound(name: str, content: bytes) -> bool:
    """Whether a library has the content that its name was given for."""
    return name.endswith(f"-{_digest(content)[:8]}.so")
