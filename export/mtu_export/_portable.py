"""The portable file: an export in standard operators alone, for engines other than ours."""

import math

import numpy as np
import onnx
import onnx.inliner
from onnx import NodeProto, TensorProto, helper, numpy_helper
from onnx.reference import ReferenceEvaluator

from mtu_runtime.internal.model_format import PLUGIN_NAMESPACE

from ._functions import OPSET
from ._graph import shape_at

# Folding a larger result, such as the index of every patch, would add megabytes to the file.
_MOST_FOLDED = 8192


def portable(model: onnx.ModelProto, size: tuple[int, int] | None = None) -> onnx.ModelProto:
    """A copy of `model` with its functions inlined, and fixed at a height and width if given."""
    inlined = onnx.inliner.inline_local_functions(model)
    standard = [opset for opset in inlined.opset_import if opset.domain != PLUGIN_NAMESPACE]
    del inlined.opset_import[:]
    inlined.opset_import.extend(standard)
    if size:
        graph = inlined.graph
        for value in (*graph.input, *graph.output):
            element_type = value.type.tensor_type.elem_type
            value.type.CopyFrom(helper.make_tensor_type_proto(element_type, shape_at(value, size)))
        _fold_shapes(graph)
    return inlined


def _fold_shapes(graph: onnx.GraphProto) -> None:
    """Replace all arithmetic on sizes with its results, so that every shape is plain to see."""
    types = {value.name: value.type for value in graph.input}
    for weight in graph.initializer:
        types[weight.name] = helper.make_tensor_type_proto(weight.data_type, weight.dims)
    constants: dict[str, TensorProto] = {}
    for node in graph.node:
        schema = onnx.defs.get_schema(node.op_type, OPSET)
        known = {name: constants[name] for name in node.input if name in constants}
        types |= onnx.shape_inference.infer_node_outputs(schema, node, types, known)
        (output,) = node.output
        if (value := _known_result(node, types, known)) is not None:
            constants[output] = numpy_helper.from_array(value)
            node.CopyFrom(helper.make_node("Constant", [], [output], value=constants[output]))
    used = {name for node in graph.node for name in node.input}
    kept = [node for node in graph.node if node.op_type != "Constant" or node.output[0] in used]
    del graph.node[:]
    graph.node.extend(kept)


def _known_result(
    node: NodeProto, types: dict[str, onnx.TypeProto], known: dict[str, TensorProto]
) -> np.ndarray | None:
    """The node's result, if it is small and the same for every frame."""

    def sides(name: str) -> list[int]:
        return [side.dim_value for side in types[name].tensor_type.shape.dim]

    if node.op_type == "Shape":
        # Shape reads none of its input's values, so a view that holds no memory can stand in.
        inputs = {name: np.broadcast_to(0, sides(name)) for name in node.input}
    elif known.keys() >= set(node.input) and math.prod(sides(node.output[0])) <= _MOST_FOLDED:
        inputs = {name: numpy_helper.to_array(value) for name, value in known.items()}
    else:
        return None
    (result,) = ReferenceEvaluator(node, opsets={"": OPSET}).run(None, inputs)
    return np.asarray(result)
