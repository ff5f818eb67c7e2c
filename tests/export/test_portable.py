"""The functions' bodies and the portable file, in engines that have none of our operators."""

import functools
import json
import os
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import onnx
import pytest

from mtu_export._graph import export_step, shape_at
from mtu_export._operator_check import operator_model
from mtu_export._portable import portable
from mtu_runtime import FrameError, Session
from mtu_runtime.internal.checking import FP16, FP32, open_onnx_session
from support.matching_cases import assert_right, first_of_equals, make_case
from support.media import write_frames
from support.models import as_type, in_pytorch, panning, psnr, random_model
from support.tools import ROOT, execute, need_module

SIZE = (36, 76)  # Its 9×19 cells fill no whole number of tiles in either direction.
precisions = pytest.mark.parametrize("fp16", [False, True], ids=["fp32", "fp16"])
sizes = pytest.mark.parametrize("size", [None, SIZE], ids=["any size", "fixed"])


def in_onnxruntime(model):
    session = open_onnx_session(model.SerializeToString(), native=False, threads=1)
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


def test_every_dx_and_every_dy_can_win_in_every_place_of_a_tile():
    run = in_onnxruntime(operator_model(16, 1, fp16=False))
    case = make_case(28, 40, 16, 1, "random", False, False)
    for dy, dx in [(row, column) for row in range(21) for column in (0, row, 20)]:
        case["features"] = np.roll(case["previous_features"], (10 - dy, 10 - dx), (2, 3))
        inner = run(case)["displacement"][0, :, 12:16, 12:28]
        assert (inner[0] == dx - 10).all() and (inner[1] == dy - 10).all()


def test_no_function_has_control_flow():
    model = export_step(three_stacks()[0], fp16=True)
    assert {"CorrelationArgmaxWarp", "SharedWarp"} <= {f.name for f in model.functions}
    kinds = {node.op_type for function in model.functions for node in function.node}
    assert "MatMul" in kinds and not kinds & {"Loop", "If", "Scan"}


@pytest.fixture
def export(command, small_checkpoint):
    return functools.partial(command, "export", "--checkpoint", small_checkpoint, "--portable")


@pytest.mark.parametrize("size", [[], ["--size", "74x33"]], ids=["any size", "fixed"])
def test_the_command_writes_standard_operators_alone(export, size):
    outcome = export("--fp16", *size)
    assert ("frames of 76x36" if size else "any frame size") in outcome.err
    assert os.listdir() == ["engine.onnx"]
    model = onnx.load("engine.onnx")
    onnx.checker.check_model(model, full_check=True)
    assert not model.functions and [opset.domain for opset in model.opset_import] == [""]
    assert {node.domain for node in model.graph.node} == {""}


def test_a_fixed_size_makes_every_shape_known():
    model = portable(export_step(random_model(3, 4, 0, True), fp16=True), SIZE)
    assert not {node.op_type for node in model.graph.node} & {"Shape", "Range"}
    graph = onnx.shape_inference.infer_shapes(model, strict_mode=True).graph
    tensors = [value.type.tensor_type for value in (*graph.value_info, *graph.output)]
    assert len(tensors) == len(graph.node) and all(t.HasField("shape") for t in tensors)
    shapes = [[side.dim_value for side in tensor.shape.dim] for tensor in tensors]
    assert all(map(all, shapes)) and max(map(len, shapes)) == 5


@pytest.mark.parametrize("size", [[], ["--size", "74x33"]], ids=["any size", "fixed"])
def test_our_own_commands_take_it(command, export, small_model, size):
    export(*size)
    outcome = command("check", "engine.onnx", "--frames", 4, "--device", "cpu", "--json")
    report = json.loads(outcome.out)
    assert (report["calls_our_functions"], report["weights_verified"]) == (False, True)
    assert report["passed"] and report["reference"] == "file" and not report["operators"]
    assert "native" not in report["backend"] and "faster" in outcome.err
    write_frames(Path("v.mkv"), panning(3, 33, 74), "-c:v", "ffv1")
    assert "faster" in command("run", "engine.onnx", "v.mkv", "--lossless").err


@pytest.mark.filterwarnings("ignore:.*faster")
def test_a_fixed_file_refuses_another_size(export):
    export("--size", "76x36")
    with pytest.raises(FrameError, match="76x36"):
        Session("engine.onnx").push(panning(1)[0])


@precisions
def test_the_loop_in_the_docs_gives_a_session_s_frames(export, small_onnx, monkeypatch, fp16):
    export("-o", "portable.onnx", *(["--fp16"] if fp16 else []))
    frames = panning(5, 33, 74)
    write_frames(Path("v.mkv"), frames, "-c:v", "ffv1").rename("video.mp4")
    page = (ROOT / "docs" / "model.md").read_text()
    (program,) = re.findall(r"^```python\n(.*?)^```", page, re.S | re.M)
    assert "mtu_" not in program
    Path("loop.py").write_text(program)
    result = runpy.run_path("loop.py")
    expected = list(Session(small_onnx, scene_cuts=False).process(result["frames"]))
    assert psnr(expected, frames) < 35  # Otherwise a copy of the input would pass.
    assert psnr(result["restored"], expected) > (FP16 if fp16 else FP32).psnr


# This runs in a process of its own, which knows nothing of our plugin.
BUILD_WITH_NO_PLUGIN = """
import json, sys, tensorrt_rtx as trt
logger = trt.Logger()
for path, shapes in json.loads(sys.argv[1]).items():
    builder = trt.Builder(logger)
    network, config = builder.create_network(0), builder.create_builder_config()
    parser = trt.OnnxParser(network, logger)
    assert parser.parse_from_file(path), parser.get_error(0)
    profile = builder.create_optimization_profile()
    for name in shapes:
        profile.set_shape(name, *shapes[name])
    config.add_optimization_profile(profile)
    with open(path + ".plan", "wb") as plan:
        plan.write(builder.build_serialized_network(network, config))
"""


@pytest.mark.slow
@precisions
def test_real_tensorrt_rtx_builds_it_with_no_plugin(tmp_path, fp16):
    need_module("tensorrt_rtx")
    model = export_step(random_model(3, 26, 1), fp16=fp16)
    onnx.save(portable(model), tmp_path / "any.onnx")
    onnx.save(portable(model, (720, 1280)), tmp_path / "fixed.onnx")
    profile = {
        value.name: [shape_at(value, size) for size in [(32, 32), (720, 1280), (1920, 1920)]]
        for value in model.graph.input
    }
    jobs = json.dumps({"any.onnx": profile, "fixed.onnx": {}})
    execute(sys.executable, "-c", BUILD_WITH_NO_PLUGIN, jobs, cwd=tmp_path)
    for name in ("any", "fixed"):
        assert (tmp_path / f"{name}.onnx.plan").read_bytes()[1:4] == b"trt"
