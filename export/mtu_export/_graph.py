"""One time step of the network as an ONNX model.

The graph is written out rather than traced, so that each layer is one function that a native
operator can replace, and so that the file does not change with PyTorch's exporter.
"""

import hashlib
from collections.abc import Mapping, Sequence

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from mtu_runtime import ModelError
from mtu_runtime.internal.model_format import (
    DISPLACEMENT,
    FIRST,
    FRAME_INPUTS,
    FULL_SIZE,
    PLUGIN_NAMESPACE,
    PLUGIN_VERSION,
    QUARTER_SIZE,
    RESTORED,
    STORED_DIGEST,
    ModelInfo,
    resolved_shape,
)

from ._functions import OPSET, PLUGINS, functions
from ._model import Mtu

IDENTITY = "mtu.weights_sha256"
_IR_VERSION = 8  # This is the first version that has model-local functions.


class Graph:
    """Collects calls of the model-local functions, and the weights that they take."""

    def __init__(self, weights: dict[str, np.ndarray], *, fp16: bool) -> None:
        self.element_type = TensorProto.FLOAT16 if fp16 else TensorProto.FLOAT
        self._weights = weights
        self._nodes: list[onnx.NodeProto] = []
        self._initializers: list[TensorProto] = []

    def call(self, function: str, inputs: Sequence[str], outputs: Sequence[str], name: str) -> str:
        node = helper.make_node(function, inputs, outputs, name, domain=PLUGIN_NAMESPACE)
        if function in PLUGINS:
            node.attribute.append(helper.make_attribute("plugin_namespace", PLUGIN_NAMESPACE))
            node.attribute.append(helper.make_attribute("plugin_version", PLUGIN_VERSION))
        self._nodes.append(node)
        return outputs[0]

    def layer(self, function: str, name: str, *inputs: str, outputs: Sequence[str] = ()) -> str:
        parameters = [f"{name}.weight", f"{name}.bias"]
        self._initializers += [self._initializer(parameter) for parameter in parameters]
        return self.call(function, [*inputs, *parameters], outputs or [f"{name}.result"], name)

    def finish(
        self, inputs: Sequence[onnx.ValueInfoProto], outputs: Sequence[onnx.ValueInfoProto]
    ) -> onnx.ModelProto:
        used = {node.op_type for node in self._nodes}
        return helper.make_model(
            helper.make_graph(self._nodes, "mtu", inputs, outputs, self._initializers),
            functions=[body for name, body in functions(self.element_type).items() if name in used],
            opset_imports=[
                helper.make_opsetid("", OPSET),
                helper.make_opsetid(PLUGIN_NAMESPACE, 1),
            ],
            ir_version=_IR_VERSION,
            producer_name="mtu-deblur",
        )

    def _initializer(self, name: str) -> TensorProto:
        dtype = helper.tensor_dtype_to_np_dtype(self.element_type)
        if np.abs(self._weights[name]).max() > np.finfo(dtype).max:
            raise ModelError(f"{name} holds values too large for FP16. Export without --fp16.")
        return numpy_helper.from_array(self._weights[name].astype(dtype), name)


def image(name: str, element_type: int, channels: int, size: Sequence[str]) -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(name, element_type, [1, channels, *size])


def shape_at(value: onnx.ValueInfoProto, size: tuple[int, int]) -> list[int]:
    sides = value.type.tensor_type.shape.dim
    return resolved_shape((side.dim_param or side.dim_value for side in sides), size)


def first_flag() -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(FIRST, TensorProto.INT32, [1])


def tensors_digest(tensors: Mapping[str, np.ndarray]) -> str:
    digest = hashlib.sha256()
    for name, value in sorted(tensors.items()):
        digest.update(name.encode() + value.astype(np.float32).tobytes())
    return digest.hexdigest()


def weights_digest(model: Mtu) -> str:
    return tensors_digest({name: value.numpy() for name, value in model.state_dict().items()})


def stored_weights(model: onnx.ModelProto) -> dict[str, np.ndarray]:
    """The layers' weights, without the constants that another tool may have put beside them."""
    return {
        tensor.name: numpy_helper.to_array(tensor)
        for tensor in model.graph.initializer
        if tensor.name.endswith((".weight", ".bias"))
    }


def metadata_of(model: onnx.ModelProto) -> dict[str, str]:
    return {entry.key: entry.value for entry in model.metadata_props}


def stamp(model: onnx.ModelProto) -> None:
    """Record the digest of weights that were edited, so that the libraries accept them.

    Such weights are no longer the checkpoint's, so the digest also becomes their identity.
    """
    metadata, digest = metadata_of(model), tensors_digest(stored_weights(model))
    if metadata.get(STORED_DIGEST) != digest:
        helper.set_model_props(model, metadata | {STORED_DIGEST: digest, IDENTITY: digest})


def export_step(model: Mtu, *, fp16: bool) -> onnx.ModelProto:
    variant = model.variant
    graph = Graph({name: value.numpy() for name, value in model.state_dict().items()}, fp16=fp16)
    _add_network(graph, model)
    states = {RESTORED: (TensorProto.FLOAT, 3, FULL_SIZE)}
    extras = []
    if variant.live_matches:
        states["detail"] = (graph.element_type, variant.channels, FULL_SIZE)
        for index in range(variant.live_matches):
            states[f"features_{index}"] = (graph.element_type, 2 * variant.channels, QUARTER_SIZE)
        extras.append(image(DISPLACEMENT, TensorProto.INT32, 2, QUARTER_SIZE))
    frames = [image(name, TensorProto.FLOAT, 3, FULL_SIZE) for name in FRAME_INPUTS]
    exported = graph.finish(
        [
            *frames,
            first_flag(),
            *(image(f"previous_{name}", *form) for name, form in states.items()),
        ],
        [*(image(name, *form) for name, form in states.items()), *extras],
    )
    info = ModelInfo(
        stacks=variant.stacks,
        channels=variant.channels,
        blocks=variant.blocks,
        match_every_stack=variant.match_every_stack,
        precision="fp16" if fp16 else "fp32",
        state_pairs={f"previous_{name}": name for name in states},
        weights_sha256=weights_digest(model),
    )
    stored = {STORED_DIGEST: tensors_digest(stored_weights(exported))}
    helper.set_model_props(exported, info.to_metadata() | stored)
    return exported


def _add_network(graph: Graph, model: Mtu) -> None:
    variant, frame = model.variant, FRAME_INPUTS[2]
    detail = structure = graph.layer("Structure", "base_conv.0", frame)
    temporal = graph.layer("Context", "inp_prev_conv.0", *FRAME_INPUTS, "previous_restored", FIRST)
    for index in range(variant.stacks):
        detail = _add_stack(graph, f"HGs.{index}", variant.blocks, detail, temporal)
        warped = f"warped_{index}"
        if index < variant.live_matches:
            features = f"features_{index}"
            graph.layer("Motion", f"motion_layer.{index}.0", structure, detail, outputs=[features])
            moves = DISPLACEMENT if index == variant.live_matches - 1 else f"displacement_{index}"
            inputs = [features, f"previous_{features}", detail, "previous_detail", FIRST]
            temporal = graph.call(
                "CorrelationArgmaxWarp", inputs, [warped, moves], f"match_{index}"
            )
        elif index < variant.stacks - 1:
            inputs = [detail, temporal, DISPLACEMENT, FIRST]
            temporal = graph.call("SharedWarp", inputs, [warped], f"shared_warp_{index}")
    if variant.live_matches:
        graph.layer("RestoreAndKeep", "out", detail, frame, outputs=[RESTORED, "detail"])
    else:
        graph.layer("Restore", "out", detail, frame, outputs=[RESTORED])


def _add_stack(graph: Graph, name: str, blocks: int, own: str, temporal: str) -> str:
    full = graph.layer("Merge", f"{name}.enc1.0", own, temporal)
    half = graph.layer("Down", f"{name}.enc2.0", full)
    quarter = refined = graph.layer("Down", f"{name}.enc3.0", half)
    for block in range(blocks):
        inner = graph.layer("Refine", f"{name}.RBs.{block}.0", refined)
        refined = graph.layer("RefineAdd", f"{name}.RBs.{block}.2", inner, refined)
    refined = graph.layer("RefineAdd", f"{name}.RB_end.0", refined, quarter)
    return graph.layer(
        "UpAdd", f"{name}.dec2.0", graph.layer("UpAdd", f"{name}.dec1.0", refined, half), full
    )
