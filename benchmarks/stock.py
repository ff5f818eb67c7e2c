"""The stock engines, running MTU's convolutions alone, or a whole step of the portable file."""

import statistics
from collections.abc import Callable
from functools import partial

import numpy as np
import onnx
import onnx.inliner
import torch
from torch import Tensor

from mtu_export._graph import export_step, shape_at
from mtu_export._matching import Aligner
from mtu_export._model import Mtu
from mtu_export._portable import portable

# isort: split
import onnxruntime  # It must follow mtu_runtime, which turns its telemetry off.

Runner = Callable[[], object]


def _convolutions_alone(model: Mtu, width: int, height: int) -> tuple[bytes, dict[str, np.ndarray]]:
    """A plain graph of fixed size with no matching, and inputs for it."""
    exported = export_step(model, fp16=False)
    graph = exported.graph
    for node in graph.node:
        if node.op_type == "CorrelationArgmaxWarp":
            node.CopyFrom(onnx.helper.make_node("Identity", ["previous_detail"], node.output[:1]))
    graph.initializer.append(onnx.numpy_helper.from_array(np.zeros(1, np.int32), "first"))
    for values in (graph.input, graph.output):
        for value in list(values):
            if value.name in ("first", "previous_features_0", "displacement"):
                values.remove(value)
            else:
                fixed = onnx.helper.make_tensor_value_info(
                    value.name, 1, shape_at(value, (height, width))
                )
                value.CopyFrom(fixed)
    return onnx.inliner.inline_local_functions(exported).SerializeToString(), _inputs_for(graph)


def _whole_step(model: Mtu, width: int, height: int) -> tuple[bytes, dict[str, np.ndarray]]:
    """What `mtu-export --portable --size` writes, and inputs for a step inside a clip."""
    exported = portable(export_step(model, fp16=False), (height, width))
    inputs = _inputs_for(exported.graph) | {"first": np.zeros(1, np.int32)}
    return exported.SerializeToString(), inputs


def _inputs_for(graph: onnx.GraphProto) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    return {value.name: rng.random(shape_at(value, (0, 0)), np.float32) for value in graph.input}


def in_onnxruntime(model: Mtu, width: int, height: int, threads: int) -> Runner:
    content, inputs = _convolutions_alone(model, width, height)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    session = onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])
    return lambda: session.run(None, inputs)


def in_openvino(
    model: Mtu, width: int, height: int, threads: int, *, whole: bool
) -> dict[str, Runner]:
    """Runners in FP32, and in BF16 where the CPU has it, named for the instructions they use."""
    import openvino

    content, inputs = (_whole_step if whole else _convolutions_alone)(model, width, height)
    core = openvino.Core()
    runners: dict[str, Runner] = {}
    has_bf16 = "BF16" in core.get_property("CPU", "OPTIMIZATION_CAPABILITIES")
    for precision in ("f32", "bf16") if has_bf16 else ("f32",):
        settings = {
            "INFERENCE_PRECISION_HINT": precision,
            "INFERENCE_NUM_THREADS": threads,
            "PERFORMANCE_HINT": "LATENCY",
        }
        compiled = core.compile_model(core.read_model(content), "CPU", settings)
        notes = (node.get_rt_info() for node in compiled.get_runtime_model().get_ops())
        kernel = statistics.mode(
            note["primitiveType"].astype(str)
            for note in notes
            if note["layerType"].astype(str) == "Convolution"
        )
        runners[f"OpenVINO{', whole step' if whole else ''}, {precision}, {kernel}"] = partial(
            compiled.create_infer_request().infer, inputs, share_inputs=True, share_outputs=True
        )
    return runners


class _NoMatching(Aligner):
    def match(self, features: Tensor, previous_features: Tensor) -> Tensor:
        return features

    def warp(self, detail: Tensor, displacement: Tensor) -> Tensor:
        return detail


def in_pytorch(model: Mtu, width: int, height: int, threads: int) -> Runner:
    torch.set_num_threads(threads)
    window = list(torch.rand(5, 1, height, width, 3).permute(0, 1, 4, 2, 3))
    return torch.inference_mode()(lambda: model(window, aligner=_NoMatching()))
