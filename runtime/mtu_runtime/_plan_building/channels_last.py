"""An FP16 model rewritten so that TensorRT-RTX copies nothing into or out of the plugins.

Its convolutions work channels-last, but it gives a plugin only linear tensors, whatever the plugin
asks for. A linear H×W×C tensor has the same bytes, so a Transpose to that shape costs nothing.
Standard TensorRT gives the plugins HWC8, and needs none of this.
"""

from collections.abc import Iterator

import numpy as np
import onnx
from onnx import NodeProto, helper, numpy_helper

from .._tensorrt.plan import CHANNELS_LAST_INPUTS, TO_FIRST, TO_LAST
from .._tensorrt.plugin import CHANNELS_LAST, KINDS


def make_channels_last(model: onnx.ModelProto) -> None:
    """Rewrite a model from pad_channels in place."""
    graph = model.graph
    given = {value.name for value in graph.input if _turn_if_half(value)}
    _drop_identities(graph)
    _split_merges(graph)
    nodes = [turned for node in graph.node for turned in _around_plugin(node, given)]
    del graph.node[:]
    graph.node.extend(nodes)
    model.metadata_props.add(key=CHANNELS_LAST_INPUTS, value="true")


def _turn_if_half(value: onnx.ValueInfoProto) -> bool:
    """Declare an FP16 input as H×W×C. Such inputs are the state, which only the plugins read."""
    tensor = value.type.tensor_type
    if tensor.elem_type != onnx.TensorProto.FLOAT16:
        return False
    tensor.shape.CopyFrom(onnx.TensorShapeProto(dim=[tensor.shape.dim[axis] for axis in TO_LAST]))
    return True


def _drop_identities(graph: onnx.GraphProto) -> None:
    """TensorRT would run an Identity that names an output as a copy."""
    for identity in [node for node in graph.node if node.op_type == "Identity"]:
        (old,), (new,) = identity.input, identity.output
        graph.node.remove(identity)
        for names in (names for node in graph.node for names in (node.input, node.output)):
            names[:] = [new if name == old else name for name in names]


def _split_merges(graph: onnx.GraphProto) -> None:
    """A plugin cannot write into half of a Concat, so convolve each half and add the two."""
    makers = {node.output[0]: node for node in graph.node}
    weights = {tensor.name: tensor for tensor in graph.initializer}
    for merge in [node for node in graph.node if node.op_type == "Conv"]:
        joint = makers.get(merge.input[0])
        if not (joint and joint.op_type == "Concat" and makers[joint.input[1]].op_type in KINDS):
            continue
        (_, weight, bias), (total,) = merge.input, merge.output
        halves = np.split(numpy_helper.to_array(weights[weight]), 2, axis=1)
        place = list(graph.node).index(merge)
        graph.node.insert(place, helper.make_node("Add", [f"{total}.1", f"{total}.0"], [total]))
        for index, (source, half) in enumerate(zip(joint.input, halves, strict=True)):
            graph.initializer.append(numpy_helper.from_array(half, f"{weight}.{index}"))
            inputs = [source, f"{weight}.{index}", *([bias] if index else [])]  # one bias in all
            part = helper.make_node("Conv", inputs, [f"{total}.{index}"])
            part.attribute.extend(merge.attribute)
            graph.node.insert(place, part)
        graph.node.remove(merge)
        graph.node.remove(joint)
        graph.initializer.remove(weights[weight])


def _around_plugin(node: NodeProto, turned_inputs: set[str]) -> Iterator[NodeProto]:
    """A plugin's node becomes its channels-last twin between Transposes."""
    if node.op_type not in KINDS:
        yield node
        return
    result = node.output[0]
    for index, name in enumerate(node.input[: KINDS[node.op_type].images]):
        if name not in turned_inputs:
            node.input[index] = f"{result}.turned_{index}"
            yield helper.make_node("Transpose", [name], [node.input[index]], perm=TO_LAST)
    node.op_type += CHANNELS_LAST
    node.output[0] = f"{result}.turned"
    yield node
    yield helper.make_node("Transpose", [node.output[0]], [result], perm=TO_FIRST)
