"""Preparing a model for WebGPU, where many GPUs have no FP16. It needs the onnx package."""

from collections.abc import Iterable, Iterator

import numpy as np
import onnx
from onnx import NodeProto, TensorProto, helper, numpy_helper


def in_fp32(content: bytes) -> bytes:
    """The same model, with every FP16 weight, constant, cast, input and output made FP32."""
    model = onnx.load_from_string(content)
    attributes = [attribute for node in _all_nodes(model) for attribute in node.attribute]
    graphs = [model.graph, *(each.g for each in attributes if each.HasField("g"))]
    tensors = [each.t for each in attributes if each.HasField("t")]
    for graph in graphs:
        tensors += graph.initializer
        for value in (*graph.input, *graph.output, *graph.value_info):
            if value.type.tensor_type.elem_type == TensorProto.FLOAT16:
                value.type.tensor_type.elem_type = TensorProto.FLOAT
    for tensor in tensors:
        if tensor.data_type == TensorProto.FLOAT16:
            values = numpy_helper.to_array(tensor).astype(np.float32)
            tensor.CopyFrom(numpy_helper.from_array(values, tensor.name))
    for attribute in attributes:
        if attribute.name == "to" and attribute.i == TensorProto.FLOAT16:  # only Cast has it
            attribute.i = TensorProto.FLOAT
    return bytes(model.SerializeToString())


def has_control_flow(content: bytes) -> bool:
    """Whether it has a Loop or an If, as the files of release 0.1.0 do."""
    nodes = _all_nodes(onnx.load_from_string(content))
    return any(node.op_type in ("Loop", "If") for node in nodes)


def trivial_model() -> bytes:
    """A model of one node, to see whether a device works at all."""
    source, result = (helper.make_tensor_value_info(name, TensorProto.FLOAT, [1]) for name in "xy")
    graph = helper.make_graph([helper.make_node("Relu", ["x"], ["y"])], "probe", [source], [result])
    model = helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 18)])
    return bytes(model.SerializeToString())


def _all_nodes(model: onnx.ModelProto) -> Iterator[NodeProto]:
    def within(nodes: Iterable[NodeProto]) -> Iterator[NodeProto]:
        for node in nodes:
            yield node
            for attribute in node.attribute:
                yield from within(attribute.g.node)

    for holder in (model.graph, *model.functions):
        yield from within(holder.node)
