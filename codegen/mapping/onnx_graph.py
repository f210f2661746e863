"""The map as an ONNX model: `points` float32 [n, variables] in, `probabilities` [n, modes] out."""

from __future__ import annotations

import json
from typing import Any

import numpy as np

from .grid import Grid
from .learnt import Learnt
from .siren import Siren

# Old enough for the onnxruntime of any companion computer.
_OPSET, _IR_VERSION = 13, 7


class _Graph:
    """Collects nodes. An operand is the name of an earlier result, or an array that becomes a constant."""

    def __init__(self) -> None:
        self.nodes: list[Any] = []
        self.constants: list[Any] = []

    def add(self, operator: str, *operands: Any, **attributes: Any) -> str:
        from onnx import helper, numpy_helper

        names = []
        for operand in operands:
            if not isinstance(operand, str):
                self.constants.append(numpy_helper.from_array(np.asarray(operand), f"c{len(self.constants)}"))
                operand = self.constants[-1].name
            names.append(operand)
        result = f"{operator.lower()}{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, names, [result], **attributes))
        return result


def map_onnx(model: Learnt) -> bytes:
    """The contents of `map.onnx`. Its metadata name the modes and the map variables, as JSON lists."""
    from onnx import TensorProto, helper

    graph = _Graph()
    map_over = list(model.problem.map_over)
    if model.map is None:
        _uniform(graph, len(model.modes))
    elif isinstance(model.map.function, Grid):
        _look_up(graph, model.map.function)
    else:
        _evaluate(graph, model.map.function)
    graph.nodes[-1].output[0] = "probabilities"
    result = helper.make_model(
        helper.make_graph(
            graph.nodes,
            "mode_map",
            [helper.make_tensor_value_info("points", TensorProto.FLOAT, ["n", len(map_over)])],
            [helper.make_tensor_value_info("probabilities", TensorProto.FLOAT, ["n", len(model.modes)])],
            graph.constants,
        ),
        producer_name="hgpmpc",
        opset_imports=[helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
    )
    helper.set_model_props(result, {"modes": json.dumps(list(model.modes)), "map_over": json.dumps(map_over)})
    return result.SerializeToString(deterministic=True)


def _uniform(graph: _Graph, modes: int) -> None:
    rows = graph.add("Gather", graph.add("Shape", "points"), np.array([0], np.int64))
    shape = graph.add("Concat", rows, np.array([modes], np.int64), axis=0)
    graph.add("Expand", np.array([1 / modes], np.float32), shape)


def _look_up(graph: _Graph, grid: Grid) -> None:
    from onnx import TensorProto

    bins = len(grid.axes[0])
    strides = [int(np.prod(grid.cells.shape[i + 1 :])) for i in range(len(grid.axes))]
    offsets = np.concatenate(
        [axis.astype(np.int32) * step for axis, step in zip(grid.axes, strides, strict=True)]
    )
    place = graph.add("Mul", graph.add("Sub", "points", grid.low), grid.scale)
    place = graph.add("Clip", place, np.float32(0), np.float32(bins - 1))
    index = graph.add("Cast", place, to=TensorProto.INT64)
    index = graph.add("Clip", index, np.int64(0), np.int64(bins - 1))  # NaN passes the first clip
    index = graph.add("Add", index, bins * np.arange(len(grid.axes), dtype=np.int64))
    cell = graph.add("ReduceSum", graph.add("Gather", offsets, index), np.array([1], np.int64), keepdims=0)
    graph.add(
        "Gather",
        grid.mixtures.astype(np.float32),
        graph.add("Gather", grid.cells.reshape(-1).astype(np.int32), cell),
    )


def _evaluate(graph: _Graph, siren: Siren) -> None:
    value = graph.add("Max", "points", siren.low.astype(np.float32))
    value = graph.add("Min", value, siren.high.astype(np.float32))
    value = graph.add("Sub", value, siren.origin.astype(np.float32))
    value = graph.add("Mul", value, siren.gain.astype(np.float32))
    *hidden, last = siren.layers
    for layer in hidden:
        layer = np.float32(siren.omega0) * layer
        value = graph.add("Sin", graph.add("Gemm", value, layer[:-1], layer[-1]))
    graph.add("Softmax", graph.add("Gemm", value, last[:-1], last[-1]), axis=1)
