"""Zero channels that bring every convolution's input and output to a multiple of eight.

Tensor cores load 16 bytes at a time, and a pixel of 26 or 52 halves does not start on such a
boundary. Zero weights make the added channels zero and ignore them, so no result changes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx
import onnx.inliner
from onnx import helper, numpy_helper

from .._native.model_format import FIRST, FRAME_INPUTS, PLUGIN_NAMESPACE, RESTORED
from .._tensorrt.plan import padded_count
from .._tensorrt.plugin import KINDS

_KEEP_ZEROS = {"Add", "Identity", "Relu"}
_UNPADDED_ENDS = {*FRAME_INPUTS, FIRST, RESTORED, f"previous_{RESTORED}"}


@dataclass(frozen=True)
class _Channels:
    real: tuple[int, ...]  # where the model's own channels lie
    count: int

    @classmethod
    def padded(cls, real: int) -> "_Channels":
        return cls(tuple(range(real)), padded_count(real))


def pad_channels(model: onnx.ModelProto) -> onnx.ModelProto:
    """A copy with padded weights and state, in which only the plugins are still functions."""
    plugins = [(PLUGIN_NAMESPACE, name) for name in KINDS]
    padded = onnx.inliner.inline_selected_functions(model, plugins, exclude=True)
    _Padding(padded.graph).run()
    return padded


class _Padding:
    def __init__(self, graph: onnx.GraphProto) -> None:
        self._graph = graph
        self._weights = {tensor.name: tensor for tensor in graph.initializer}
        self._channels: dict[str, _Channels] = {}  # of the tensors that are padded
        self._nodes: list[onnx.NodeProto] = []

    def run(self) -> None:
        graph = self._graph
        for value in graph.input:
            if value.name not in _UNPADDED_ENDS:
                self._channels[value.name] = _Channels.padded(_depth(value).dim_value)
        for node in graph.node:
            self._follow(node)
            self._nodes.append(node)
        for value in (*graph.input, *graph.output):
            if value.name in self._channels:
                _depth(value).dim_value = self._channels[value.name].count
        del graph.node[:], graph.value_info[:]
        graph.node.extend(self._nodes)

    def _follow(self, node: onnx.NodeProto) -> None:
        given = [self._channels.get(name) for name in node.input]
        known = [channels for channels in given if channels]
        if node.op_type in ("Conv", "ConvTranspose"):
            self._channels[node.output[0]] = self._convolution(node)
        elif node.op_type in KINDS:
            self._channels[node.output[0]] = known[KINDS[node.op_type].detail]
        elif known == given and known and node.op_type == "Concat":
            self._channels[node.output[0]] = _joined(known)
        elif known == given and len(set(known)) == 1 and node.op_type in _KEEP_ZEROS:
            self._channels[node.output[0]] = known[0]
        else:
            node.input[:] = [self._unpadded(name) for name in node.input]

    def _convolution(self, node: onnx.NodeProto) -> _Channels:
        weight, bias = (numpy_helper.to_array(self._weights[name]) for name in node.input[1:])
        order = (1, 0, 2, 3) if node.op_type == "ConvTranspose" else (0, 1, 2, 3)
        weight = weight.transpose(order)
        if node.input[0] not in self._channels:
            node.input[0] = self._padded(node.input[0], weight.shape[1])
        source, result = self._channels[node.input[0]], _Channels.padded(len(weight))
        wide = np.zeros((result.count, source.count, *weight.shape[2:]), weight.dtype)
        wide[np.ix_(result.real, source.real)] = weight
        values = (wide.transpose(order), np.pad(bias, (0, result.count - len(bias))))
        for name, value in zip(node.input[1:], values, strict=True):
            self._weights[name].CopyFrom(numpy_helper.from_array(value, name))
        return result

    def _padded(self, name: str, real: int) -> str:
        channels = _Channels.padded(real)
        result = self._insert("Pad", name, [0, 0, 0, 0, 0, channels.count - real, 0, 0])
        self._channels[result] = channels
        return result

    def _unpadded(self, name: str) -> str:
        if name not in self._channels:
            return name
        return self._insert("Slice", name, [0], [len(self._channels[name].real)], [1])

    def _insert(self, operator: str, source: str, *arguments: list[int]) -> str:
        result = f"{source}.{operator}{len(self._nodes)}"
        names = [f"{result}.{index}" for index in range(len(arguments))]
        for name, values in zip(names, arguments, strict=True):
            self._graph.initializer.append(
                numpy_helper.from_array(np.array(values, np.int64), name)
            )
        self._nodes.append(helper.make_node(operator, [source, *names], [result]))
        return result


def _depth(value: onnx.ValueInfoProto) -> Any:
    return value.type.tensor_type.shape.dim[1]


def _joined(parts: Sequence[_Channels]) -> _Channels:
    real: list[int] = []
    count = 0
    for part in parts:
        real += [count + place for place in part.real]
        count += part.count
    return _Channels(tuple(real), count)
