"""acados's SQP-RTI, timed by its own clock: linearisation, condensing and the QP, but no passing of data."""

import ctypes
import hashlib
import os
import subprocess
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hgpmpc.codegen import Problem
from hgpmpc.codegen.export.backends.acados.bundle import INCLUDE_DIRS, bundle
from hgpmpc.codegen.export.backends.acados.installation import find_acados
from hgpmpc.codegen.export.backends.acados.ocp import SolverOptions
from hgpmpc.codegen.export.backends.acados.solver import solver_sources
from hgpmpc.runtime.library import FLAGS

from .common import Answer, Settings, Step

PARTIAL, FULL, ACTIVE_SET = "PARTIAL_CONDENSING_HPIPM", "FULL_CONDENSING_HPIPM", "FULL_CONDENSING_QPOASES"
AS_EXPORTED: Settings = {"qp": PARTIAL, "soft": True, "scaled": True}
MODEL_FLAGS = (*FLAGS, "-march=native")


class _Options(ctypes.Structure):
    _fields_ = (
        ("mode", ctypes.c_char_p),
        *((name, ctypes.c_int) for name in ("stages", "square_root", "warm_start")),
        *((name, ctypes.c_double) for name in ("tolerance", "barrier")),
    )


class _Statistics(ctypes.Structure):
    _fields_ = (("seconds", ctypes.c_double), ("iterations", ctypes.c_int))


class Acados:
    """Builds acados's solvers for one problem in `folder`."""

    def __init__(self, problem: Problem, folder: Path) -> None:
        self.problem, self._folder, self._acados = problem, folder, find_acados()
        self._damped = problem.controller.slope
        self._built: dict[SolverOptions, ctypes.CDLL] = {}
        copy = bundle(self._acados)
        for name, content in copy.files.items():
            if not (folder / name).exists() or (folder / name).read_bytes() != content:
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                (folder / name).write_bytes(content)
        self._libraries = [str(folder / name) for name in copy.libraries]
        self._loaded = [ctypes.CDLL(library) for library in self._libraries]

    def search_space(self, quick: bool, cold: bool) -> tuple[list[Settings], dict[str, Sequence[Any]]]:
        """The settings to start a search from, and the values that each option may take."""
        horizon = self.problem.horizon
        hpipm = {"mode": "SPEED", "tolerance": 1e-6, "barrier": 1.0, "warm_start": 0, "square_root": 1}
        partial = {"qp": PARTIAL, "stages": -(-horizon // 3), **hpipm}
        soft = {"soft": True, "penalty_share": 1.0, "barrier": 1e3, "tolerance": 1e-8}
        starts = [{**partial, **limits, "scaled": True} for limits in (soft, {"soft": False})]
        if any("qpOASES" in library for library in self._libraries):
            starts.append({"qp": ACTIVE_SET, "soft": False, "scaled": True, "warm_start": int(not cold)})
        if not quick:
            starts += [{**partial, **limits, "scaled": False} for limits in (soft, {"soft": False})]
            starts.append({"qp": FULL, "soft": False, "scaled": True, **hpipm})
        return starts, {
            "mode": ("SPEED_ABS", "SPEED", "BALANCE"),
            "tolerance": (1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2),
            "barrier": (1e-2, 1.0, 1e1, 1e2, 1e3, 1e4),
            "penalty_share": (1.0, 0.1, 0.01, 0.001),
            "warm_start": (0,) if cold else (0, 1, 2),
            "square_root": (0, 1),
            "stages": sorted({-(-horizon // block) for block in (1, 2, 3, 5, 6, 10)}),
        }

    def solver(self, settings: Settings) -> "AcadosSolver":
        options = SolverOptions(settings["qp"], settings["soft"], settings["scaled"], self._damped)
        if options not in self._built:
            self._built[options] = self._build(options)
        chosen = _Options.in_dll(self._built[options], "chosen_options")
        self._mode = settings.get("mode", "").encode()  # kept alive for the C side
        chosen.mode = None if settings == AS_EXPORTED else self._mode
        for name in ("stages", "square_root", "warm_start", "tolerance", "barrier"):
            setattr(chosen, name, settings.get(name, 0))
        return AcadosSolver(self.problem, self._built[options], settings)

    def _build(self, options: SolverOptions) -> ctypes.CDLL:
        sources = solver_sources(self.problem, self._acados, options)
        sources["src/options.c"] = Path(__file__).with_name("acados_options.c").read_bytes()
        folder = self._folder / _digest(*sources.values(), *map(str.encode, self._libraries))
        (folder / "src").mkdir(parents=True, exist_ok=True)
        for name, content in sources.items():
            (folder / name).write_bytes(content)
        compiler, objects = [os.environ.get("CC", "cc"), "-fPIC"], []
        compiler += ["-DACADOS_WITH_QPOASES"] if options.qp_solver == ACTIVE_SET else []
        for name in sorted(name for name in sources if name.endswith(".c")):
            # Only the model runs inside acados's timer. Several variants share it, so it is built once.
            model = "_dyn_disc_" in name
            objects.append(self._folder / f"{_digest(sources[name])}.o" if model else folder / f"{name}.o")
            if not objects[-1].exists():
                flags = [*(MODEL_FLAGS if model else ()), *(f"-I{self._folder / d}" for d in INCLUDE_DIRS)]
                subprocess.run([*compiler, *flags, "-c", folder / name, "-o", objects[-1]], check=True)
        library = folder / "solver.so"
        if not library.exists():
            linking = [
                "-shared",
                "-Wl,--wrap=ocp_nlp_solver_create,--wrap=ocp_nlp_solve",
                *self._libraries,
                "-lm",
            ]
            subprocess.run([*compiler, *objects, *linking, "-o", library], check=True)
        return ctypes.CDLL(str(library))


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]


class AcadosSolver:
    """One instance of NAME_acados.c."""

    def __init__(self, problem: Problem, library: ctypes.CDLL, settings: Settings) -> None:
        self._as_exported, self._penalty_share = settings == AS_EXPORTED, settings.get("penalty_share", 1.0)
        self._call = {
            n: library[f"{problem.name}_acados_{n}"] for n in ("new", "delete", "data", "solve", "iterate")
        }
        self._call["new"].restype = self._call["data"].restype = ctypes.c_void_p
        self._handle = ctypes.c_void_p(self._call["new"]())
        weakref.finalize(self, self._call["delete"], self._handle)
        layout = _data_type(problem)
        memory = (ctypes.c_char * layout.itemsize).from_address(self._call["data"](self._handle))
        self._data = np.frombuffer(memory, layout)[0]

    def solve(self, step: Step) -> Answer:
        for name in self._data.dtype.names:
            value = getattr(step if name in ("x", "u") else step.data, name)
            if value.size:
                self._data[name] = value
        statistics = _Statistics()
        self._data["penalty"] *= self._penalty_share
        if self._as_exported:
            outcome = self._call["solve"](self._handle, 120, ctypes.byref(statistics))
        else:
            outcome = self._call["iterate"](self._handle, ctypes.byref(statistics))
        plan = self._data["x"].copy(), self._data["u"].copy()
        return Answer(*plan, outcome == 0, statistics.seconds, statistics.iterations)


def _data_type(problem: Problem) -> np.dtype:
    """NAME_acados_data_t."""
    N, nx, nu = problem.horizon, problem.nx, problem.nu
    sizes = (
        len(problem.rates),
        sum(map(len, problem.gp_indices)),
        len(problem.rows.names),
        len(problem.parameters),
    )
    rates, features, rows, parameters = (max(size, 1) for size in sizes)
    shapes = {
        **{"x": (N + 1, nx), "u": (N, nu), "x0": (nx,), "x_ref": (N + 1, nx), "u_ref": (N, nu)},
        **{"last_input": (nu,), "mean": (N, rates), "slope": (N, features), "anchor": (N, features)},
        "damping": (N, features),
        **{
            "input_lower": (N, nu),
            "input_upper": (N, nu),
            "row_lower": (N + 1, rows),
            "row_upper": (N + 1, rows),
        },
        **{"penalty": (rows,), "Q": (nx, nx), "R": (nu, nu), "P": (nx, nx), "parameters": (N, parameters)},
    }
    return np.dtype([(name, float, shape) for name, shape in shapes.items()])
