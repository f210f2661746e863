"""An exported controller, from Python."""

import hashlib
import operator
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import library
from .arguments import fill as fill  # release 0.1 defined it here
from .arguments import merged_into, numbers
from .errors import InputError
from .exchange import Exchange
from .manifest import MAP_FILE, Manifest
from .map_callback import as_callback
from .onnx_map import MapFunction, open_map
from .result import ABSURD, Array, StageData, Status, StepResult
from .stage_reading import read_stage_data
from .varying import Varying

_BAD_INPUT = Status.BAD_INPUT
_UNBOUNDED = 0.99e30
_LARGEST_WEIGHT = 1e24  # as in NAME_constants.h


class Controller:
    """Runs the compiled code of an export, of either back end. Use an instance from one thread at a time.

    Arguments of the wrong shape and refused settings raise `InputError`. Bad values, such as a NaN in the
    state, do not: the step returns a safe input and says so in its status.
    """

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder).absolute()
        self.manifest = manifest = Manifest.load(folder)
        self._instance = library.Instance(library.load(self.folder, manifest), manifest)
        self._options, self._bounds = dict(manifest.options), dict(manifest.bounds)
        self._parameters: dict[str, Any] = dict(manifest.parameters)
        self._varying = Varying(self._instance, manifest)
        self._sizes = len(manifest.states), len(manifest.inputs)
        self._exchange = Exchange(self._instance, *self._sizes, manifest.horizon)

        self._map_errors: list[BaseException] = []
        self._callback: Any = None
        self._exported_map = False
        if manifest.map_over and len(manifest.modes) > 1:
            self.set_map(self.folder / MAP_FILE)

    @classmethod
    def load(cls, folder: str | Path) -> "Controller":
        """A new controller, with no history, from an exported folder. It is recompiled if it has moved."""
        return cls(folder)

    def step(
        self, x: ArrayLike, x_ref: ArrayLike, u_ref: ArrayLike | None = None, applied: ArrayLike | None = None
    ) -> StepResult:
        """Compute the input for the state `x`.

        `x_ref` is [N + 1, nx] and `u_ref` [N, nu]; one row stands for all, and no `u_ref` for zero.
        `applied` is the input held since the last step, if it was not the one returned.
        """
        began, exchange = perf_counter(), self._exchange
        exchange.put(x, x_ref, u_ref)
        result = exchange.run(applied, -1, began)
        if self._map_errors or result.status is _BAD_INPUT:
            self._report_trouble()
        return result

    def track(self, x: ArrayLike, index: int, applied: ArrayLike | None = None) -> StepResult:
        """Compute the input at row `index` of the reference that the controller was exported with."""
        began = perf_counter()
        if not self.manifest.track_length:
            raise InputError(f"{self.folder}: was exported without --reference, so it has nothing to track")
        if index < 0:
            raise InputError(f"the index to track must be 0 or more, not {index}")
        index = min(operator.index(index), self.manifest.track_length)
        self._exchange.put_x(x)
        tabled = self._exported_map and self._callback is not None  # the tables were made from this very map
        if tabled:
            self._instance.call("map_function", None)
        try:
            result = self._exchange.run(applied, index, began)
        finally:
            if tabled:
                self._instance.call("map_function", self._callback)
        if self._map_errors or result.status is _BAD_INPUT:
            self._report_trouble()
        return result

    def _report_trouble(self) -> None:
        """Raise what the map raised during the last step, or warn of a state that was too far out."""
        if self._map_errors:
            error = self._map_errors[0]
            self._map_errors.clear()
            raise error
        for name, value, largest in zip(
            self.manifest.states, self._exchange.x, self.manifest.largest_states, strict=False
        ):
            if largest < abs(value) < ABSURD:
                warnings.warn(
                    f"{name!r} is beyond {largest:.3g}, where single precision is too coarse to control it. "
                    "Measure it from a nearer origin, or export with --precision double.",
                    RuntimeWarning,
                    stacklevel=3,
                )

    def feedback(self, x: ArrayLike, elapsed: float) -> tuple[Array, Status]:
        """The input for a fresh state, `elapsed` seconds after the one that the last step was given.

        It is the plan's input, corrected by the plan's gain, within the hard limits. The status is that
        step's; or OUT_OF_BUDGET once two steps have passed, or BAD_INPUT for a bad state or no step.
        """
        if self.manifest.version < 2:
            raise InputError(f"{self.folder}: was exported without feedback between steps. Export it again.")
        return self._exchange.feedback(x, float(elapsed))

    def reset(self) -> None:
        """Forget the plan and the history; keep the settings and the map."""
        self._instance.call("reset")

    def prepare_map(self, source: str | Path | bytes) -> MapFunction:
        """Open and check an ONNX map for `set_map`. This changes nothing, so any thread may call it."""
        return open_map(source, self.manifest)

    def set_map(self, source: str | Path | bytes | MapFunction | None) -> None:
        """Use an ONNX map (a path or its bytes), a function from points to probabilities, or with None the
        map compiled into the C."""
        callback, exported = None, False
        if callable(source):
            callback = as_callback(source, self.manifest, self._map_errors)
        elif source is not None:
            exported = self._is_exported_map(source)
            if not (exported and self.manifest.map_is_compiled_in):  # the C looks that grid up faster
                callback = as_callback(self.prepare_map(source), self.manifest, self._map_errors)
        self._instance.call("map_function", callback)
        self._callback, self._exported_map = callback, exported

    def _is_exported_map(self, source: str | Path | bytes) -> bool:
        try:
            content = source if isinstance(source, bytes) else Path(source).read_bytes()
        except OSError:  # opening it as a map says why
            return False
        return hashlib.sha256(content).hexdigest() == self.manifest.files[MAP_FILE]

    @property
    def options(self) -> dict[str, Any]:
        """The current value of everything that `configure` takes."""
        return dict(self._options)

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The current value of everything that `set_bounds` takes."""
        return dict(self._bounds)

    def configure(self, **options: Any) -> None:
        """Change options of `ControllerSettings`, such as learnt=False or sqp_iterations=20."""
        merged = merged_into(self._options, options, "an option that can change at run time")
        values = numbers(list(merged.values()), "the options")
        real = [isinstance(default, float) for default in self.manifest.options.values()]
        representable = all(0 <= v <= 10_000 and (r or v % 1 == 0) for v, r in zip(values, real, strict=True))
        if not representable or self._refuses("set_options", values):
            raise InputError(
                f"refused {options}: counts run from 1 to 10000, "
                "the penalty from 0.1 to 10000 and the tolerance from 0 to 0.01"
            )
        self._options = merged

    def set_weights(
        self,
        weights: Mapping[str, float] | None = None,
        *,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        P: ArrayLike | None = None,
    ) -> None:
        """Change the weights of some states and inputs by name, or whole matrices.

        An output that the problem weights goes by its name too, and an input's change by "change of NAME".
        """
        further, weights = self.manifest.further_weights, dict(weights or {})
        before = self.read_field("further_weights")
        wanted = numbers([weights.pop(n, w) for n, w in zip(further, before, strict=True)], "the weights")
        if not ((wanted >= 0) & (wanted < _LARGEST_WEIGHT)).all():
            raise InputError(f"refused the weights of {', '.join(further)}: each must be 0 or more")
        matrices = []
        for name, given, variables in zip(
            "QRP", (Q, R, P), (self.manifest.states, self.manifest.inputs, self.manifest.states), strict=True
        ):
            matrix = (
                self._weight(name)[: len(variables), : len(variables)]
                if given is None
                else numbers(given, name)
            ).copy()
            if matrix.size != len(variables) ** 2:
                raise InputError(f"{name} must be {len(variables)} x {len(variables)}, not {matrix.shape}")
            matrices.append(matrix.reshape(len(variables), -1))
        variables = self.manifest.states + self.manifest.inputs
        diagonal = dict(zip(variables, [*np.diag(matrices[0]), *np.diag(matrices[1])], strict=True))
        values = numbers(list(merged_into(diagonal, weights, "a state or an input").values()), "the weights")
        np.fill_diagonal(matrices[0], values[: self._sizes[0]])
        np.fill_diagonal(matrices[1], values[self._sizes[0] :])
        matrices = [(m + m.T) / 2 if np.allclose(m, m.T, rtol=1e-7, atol=0) else m for m in matrices]
        if self._refuses("set_weights", np.concatenate([wanted, *matrices], axis=None), P is not None):
            raise InputError(
                "refused the weights: Q and P must be symmetric and positive semi-definite, "
                "R positive definite, and Q and R zero off the diagonal wherever the export's were"
            )

    def _weight(self, name: str) -> Array:
        values = self.read_field(name)
        return values.reshape(round(len(values) ** 0.5), -1)

    def set_bounds(self, bounds: Mapping[str, Sequence[float | None]]) -> None:
        """Change (lower, upper) of some states, inputs, limits and outputs. None leaves a side open."""
        merged = merged_into(self._bounds, bounds, "a state, an input or a limit")
        for name, pair in bounds.items():
            if np.array(pair, dtype=object).shape != (2,):
                raise InputError(f"the bounds of {name!r} must be a pair (lower, upper), not {pair!r}")
            if name in self.manifest.states and name not in self.manifest.rows:
                raise InputError(f"{name!r} had no entry in the problem's bounds, so it cannot get one now")
            merged[name] = (-np.inf if pair[0] is None else pair[0], np.inf if pair[1] is None else pair[1])
        if self._refuses("set_bounds", numbers(list(merged.values()), "the bounds").T):
            raise InputError(
                f"refused the bounds {dict(bounds)}: they are crossed, leave an angle's turn, "
                "or leave out the centre of the limits on inputs"
            )
        self._bounds = merged

    def set_probability(self, probability: float) -> None:
        """Change the probability that all state limits hold at a step."""
        if self._refuses("set_probability", numbers([probability], "the probability")):
            raise InputError(f"the probability must be from 0.5 to 0.999999, not {probability!r}")

    def set_parameters(self, parameters: Mapping[str, ArrayLike]) -> None:
        """Change some of the model's parameters.

        A varying one takes N + 1 values, starting now, or one for all. Setting only those is quick.
        """
        fixed = self._varying.stage(parameters)
        # The C checks the varying ones itself, but too late to leave the fixed ones as they were.
        sound = not fixed or self._varying.is_sound()
        if fixed and sound:
            self._set_fixed(fixed)
        if not (sound and self._varying.send()):
            raise InputError(
                f"refused the parameters {', '.join(parameters)}: a value is not finite, or too large"
            )

    def _set_fixed(self, fixed: Mapping[str, Any]) -> None:
        merged = merged_into(self._parameters, fixed, "a parameter")
        for name, value in fixed.items():
            if np.ndim(value):
                raise InputError(f"the parameter {name!r} takes one number, since it is not in `varying`")
        if self._refuses("set_parameters", numbers([*merged.values(), 0.0], "the parameters")):
            raise InputError(f"refused the parameters {fixed}: the model is not finite with them")
        self._parameters = merged

    def _refuses(self, call: str, values: Array, *more: int) -> bool:
        contiguous = np.ascontiguousarray(values)
        return self._instance.call(call, contiguous.ctypes.data, *more) != Status.OK

    @property
    def memory(self) -> int:
        """Bytes in one instance on a microcontroller. With vectors, a PC takes more."""
        return self._instance.plain_memory

    @property
    def compiled_time(self) -> float:
        """Seconds that the last step spent in the C call, any map function included."""
        return self._exchange.seconds

    def profile(self, on: bool = True) -> None:
        """Have each step time its phases, which slows it a little."""
        self._instance.call("profile", on)

    def keep_variances(self, on: bool = True) -> None:
        """Have each step find the variance at every stage, for `stage_data`. This is on to begin with.

        Off, a step finds only those that it needs, as it does when called from C. Its result is the same.
        """
        if hasattr(self._instance.library, "hgpmpc_every_variance"):  # an older export always finds them
            self._instance.call("every_variance", on)

    def phase_times(self) -> dict[str, float]:
        """Seconds in each phase of the last step, while `profile` is on."""
        return dict(zip(self.manifest.phases, self.read_field("phases").tolist(), strict=True))

    def stage_data(self) -> StageData:
        """The problem that the last step solved. Read it before the next step or change of setting."""
        return read_stage_data(self.manifest, self.read_field)

    def read_field(self, name: str, given: Sequence[float] | Array = ()) -> Array:
        """A field of the C instance, for checks of the generated code. The names may change.

        `given` is the argument of a field that takes one.
        """
        buffer = np.empty(self._instance.memory // 4)
        if count := len(given):
            buffer[:count] = given
        values = buffer[: self._instance.call("read", name.encode(), buffer.ctypes.data)]
        return np.where(np.abs(values) >= _UNBOUNDED, np.copysign(np.inf, values), values)
