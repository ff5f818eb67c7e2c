"""The functions' bodies and the portable file, in engines that have none of our operators."""

import functools

import numpy as np
import onnx
import pytest

from mtu_export._graph import export_step, shape_at
from mtu_export._operator_check import operator_model
from mtu_export._portable import portable
from mtu_runtime.internal.sessions import FP16, FP32, open_session
from support.matching_cases import assert_right, first_of_equals, make_case
from support.models import as_type, in_pytorch, panning, psnr, random_model
from support.tools import need_module

SIZE = (36, 76)  # Its 9×19 cells fill no whole number of tiles in either direction.
precisions = pytest.mark.parametrize("fp16", [False, True], ids=["fp32", "fp16"])
sizes = pytest.mark.parametrize("size", [None, SIZE], ids=["any size", "fixed"])


def in_onnxruntime(model):
    session = open_session(model.SerializeToString(), native=False, threads=1)
    names = [output.name for output in model.graph.output]
    return lambda inputs: dict(zip(names, session.run(names, inputs), strict=True))


def in_openvino(model):
    need_module("openvino")
    import openvino

    core = openvino.Core()
    settings = {"INFERENCE_PRECISION_HINT": "f32", "INFERENCE_NUM_THREADS": 1}
    compiled = core.compile_model(core.read_model(model.SerializeToString()), "CPU", settings)
    names = [output.name for output in model.graph.output]

    def run(inputs):
        results = compiled(inputs)
        return {name: results[name] for name in names}

    return run


engines = pytest.mark.parametrize("engine", [in_onnxruntime, in_openvino])


def restore(run, model, frames):
    """The loop of docs/model.md, with a state that starts as NaN to show that it is ignored."""
    planes = [np.ascontiguousarray(frame.transpose(2, 0, 1)[None]) for frame in frames]
    state = {
        value.name: np.full(
            shape_at(value, frames[0].shape[:2]),
            np.nan,
            onnx.helper.tensor_dtype_to_np_dtype(value.type.tensor_type.elem_type),
        )
        for value in model.graph.input
        if value.name.startswith("previous_")
    }
    for time in range(len(planes)):
        window = {f"frame_{i}": planes[np.clip(time + i - 2, 0, len(planes) - 1)] for i in range(5)}
        outputs = run(window | state | {"first": np.array([time == 0], np.int32)})
        state = {name: outputs[name.removeprefix("previous_")] for name in state}
        yield outputs["restored"][0].transpose(1, 2, 0)


@functools.cache
def three_stacks():
    """The least model that has both operators, with a clip and what PyTorch makes of it."""
    model, frames = random_model(3, 6, 1), as_type(panning(6, *SIZE), np.float32)
    return model, frames, in_pytorch(model, frames)


@engines
@sizes
@precisions
def test_a_recurrent_sequence_agrees_with_pytorch(engine, size, fp16):
    model, frames, expected = three_stacks()
    exported = portable(export_step(model, fp16=fp16), size)
    restored = restore(engine(exported), exported, frames)
    worst = min(psnr(got, wanted, 1) for got, wanted in zip(restored, expected, strict=True))
    assert worst > (FP16 if fp16 else FP32).psnr


@engines
@precisions
def test_matching_is_exact_at_odd_sizes_and_takes_the_first_of_equals(engine, fp16):
    run = engine(portable(operator_model(5, 3, fp16=fp16)))
    # The sizes lie on both sides of a tile's 4×16 cells.
    for cells in [(1, 1), (3, 15), (4, 16), (5, 17), (27, 33)]:
        for kind, first in [("shifted", False), ("patchy", False), ("random", True)]:
            case = make_case(*cells, 5, 3, kind, fp16, first)
            assert_right(case, *run(case).values())
    for kind in ("flat", "zero"):
        displacement = run(make_case(27, 33, 5, 3, kind, fp16, False))["displacement"]
        np.testing.assert_array_equal(displacement, first_of_equals(27, 33, kind))


def test_every_displacement_can_win_in_every_place_of_a_tile():
    run = in_onnxruntime(operator_model(16, 1, fp16=False))
    case = make_case(28, 40, 16, 1, "random", False, False)
    for dy, dx in np.ndindex(21, 21):
        case["features"] = np.roll(case["previous_features"], (10 - dy, 10 - dx), (2, 3))
        inner = run(case)["displacement"][0, :, 12:16, 12:28]
        assert (inner[0] == dx - 10).all() and (inner[1] == dy - 10).all()


def test_no_function_has_control_flow():
    model = export_step(three_stacks()[0], fp16=True)
    assert {"CorrelationArgmaxWarp", "SharedWarp"} <= {f.name for f in model.functions}
    kinds = {node.op_type for function in model.functions for node in function.node}
    assert "MatMul" in kinds and not kinds & {"Loop", "If", "Scan"}
