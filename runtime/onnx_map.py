"""Evaluating a map.onnx with onnxruntime."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .errors import InputError
from .manifest import Manifest

MapFunction = Callable[[np.ndarray], ArrayLike]
"""From points [n, map_over] to the modes' probabilities [n, modes]."""


class OnnxMap:
    """A `MapFunction` that runs an onnxruntime session. Any thread may call it."""

    def __init__(self, session: Any) -> None:
        self._session = session
        self._input, self._output = session.get_inputs()[0].name, session.get_outputs()[0].name
        self.can_bind: bool = session.get_outputs()[0].type == "tensor(float)"

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self._session.run([self._output], {self._input: points.astype(np.float32, copy=False)})[0]

    def bind(self, points: np.ndarray, probabilities: np.ndarray) -> Callable[[], None]:
        """A call that fills `probabilities` from `points`, with none of the set-up that `run` repeats."""
        given, found = np.empty(points.shape, np.float32), np.empty(probabilities.shape, np.float32)
        binding = self._session.io_binding()
        binding.bind_input(self._input, "cpu", 0, np.float32, given.shape, given.ctypes.data)
        binding.bind_output(self._output, "cpu", 0, np.float32, found.shape, found.ctypes.data)
        run = self._session.run_with_iobinding

        def evaluate() -> None:
            given[...] = points
            run(binding)
            probabilities[...] = found

        return evaluate


def open_map(source: str | Path | bytes, manifest: Manifest) -> MapFunction:
    """The map in an ONNX file, once it has been checked to fit the controller."""
    import onnxruntime

    where = "the ONNX map" if isinstance(source, bytes) else str(source)
    try:
        content = source if isinstance(source, bytes) else Path(source).read_bytes()
    except OSError as error:
        raise InputError(f"{where}: cannot be read: {error.strerror}") from error
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 4
    for pool in ("intra_op", "inter_op"):
        options.add_session_config_entry(f"session.{pool}.allow_spinning", "0")
    try:
        session = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
        metadata = session.get_modelmeta().custom_metadata_map
        declared = {key: tuple(json.loads(metadata[key])) for key in ("modes", "map_over") if key in metadata}
        evaluate = OnnxMap(session)
    except Exception as error:  # onnxruntime's errors share no other base
        raise InputError(f"{where}: is not a usable ONNX model: {error}") from error
    for key, names in declared.items():
        if names != (own := getattr(manifest, key)):
            raise InputError(f"{where}: its {key} are {list(names)}, but the controller's are {list(own)}")

    wanted = f"must turn float32 [n, {len(manifest.map_over)}] into probabilities [n, {len(manifest.modes)}]"
    try:
        trial = np.asarray(evaluate(np.zeros((manifest.horizon + 1, len(manifest.map_over)))), dtype=float)
        evaluate(np.zeros((1, len(manifest.map_over))))
    except Exception as error:
        raise InputError(f"{where}: {wanted}: {error}") from error
    shaped = trial.shape == (manifest.horizon + 1, len(manifest.modes))
    if not shaped or not (trial >= 0).all() or not np.allclose(trial.sum(axis=1), 1, atol=0.01):
        raise InputError(f"{where}: {wanted}, each row summing to 1")
    return evaluate
