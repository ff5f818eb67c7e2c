"""The real session code on a stand-in for the GPU, held to the CPU session's results."""

import gc
import inspect
import json
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

from mtu_export import _check_command
from mtu_export._building import SizeRange
from mtu_export._graph import export_step
from mtu_runtime import DeviceError, Engine, FrameError, ModelError, Session
from mtu_runtime._tensorrt.driver import Resources
from mtu_runtime._tensorrt.plan import Tensor
from mtu_runtime._tensorrt.plugin import creators
from support.matching_cases import assert_right, make_case
from support.models import as_type, panning, saved_onnx, two_shots

SIZES = SizeRange((8, 8), (72, 96), (96, 128))


@pytest.fixture
def plan(fake_gpu, small_model, tmp_path):
    from support.fake_tensorrt import fake_plan

    (tmp_path / "m.plan").write_bytes(fake_plan(export_step(small_model, fp16=True), SIZES))
    return tmp_path / "m.plan"


@pytest.fixture
def on_cpu(small_model, tmp_path):
    session = Session(saved_onnx(small_model, tmp_path / "cpu.onnx", fp16=True), device="cpu")
    return lambda frames: list(session.process(frames))


def pushed(session, frames):
    return [out for frame in frames for out in session.push(frame)] + session.flush()


@pytest.mark.parametrize("run", [pushed, lambda session, frames: list(session.process(frames))])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.float32])
def test_results_equal_the_cpu_across_a_cut(plan, fake_gpu, on_cpu, dtype, run):
    first, second = two_shots(70, 93)
    frames = as_type(first + second + second[::-1], dtype)
    with Session(plan) as session:
        np.testing.assert_array_equal(run(session, frames), on_cpu(frames))
    assert fake_gpu.calls["cuGraphLaunch"] > fake_gpu.calls["cuGraphInstantiate"] == 6
    assert (
        fake_gpu.bytes_copied["up", True]
        == fake_gpu.bytes_copied["down", True]
        == np.array(frames).nbytes
    )
    assert fake_gpu.leaks() == 0


def test_nothing_is_allocated_for_each_frame(plan, fake_gpu):
    session, frames = Session(plan), panning(30)
    pushed(session, frames[:12])
    before = fake_gpu.calls.copy()
    pushed(session, frames)
    assert not [
        name
        for name in fake_gpu.calls - before
        if "Alloc" in name or "Create" in name or "Capture" in name
    ]


def test_later_clips_and_other_sessions_are_as_fresh_ones(plan, on_cpu):
    clips = [panning(count, 20 + count, top=20 * count) for count in (1, 2, 7, 10)]
    with Engine(plan) as engine, ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda clip: pushed(engine.session(), clip), clips))
        session = engine.session()
        for clip, result in zip(clips, together, strict=True):
            np.testing.assert_array_equal(result, on_cpu(clip))
            for _ in session.process(clip[::-1]):
                break
            np.testing.assert_array_equal(list(session.process(clip)), result)


def test_failed_capture_falls_back_to_plain_launches(plan, fake_gpu, on_cpu):
    fake_gpu.trt.faults["capture"] = True
    np.testing.assert_array_equal(pushed(Session(plan), panning(9)), on_cpu(panning(9)))
    assert (fake_gpu.calls["cuStreamBeginCapture"], fake_gpu.calls["cuGraphLaunch"]) == (1, 0)


@pytest.mark.parametrize("scene_cuts", [True, False])
@pytest.mark.parametrize("own_stream", [True, False])
def test_device_frames_stay_there_and_respect_the_callers_stream(
    plan, fake_gpu, on_cpu, own_stream, scene_cuts
):
    from support.fake_cuda import DeviceArray, read_later

    first, second = two_shots()
    frames, results = first + (second if scene_cuts else first[::-1]), []
    stream = int(fake_gpu.cuStreamCreate(0)) if own_stream else None
    buffer = DeviceArray(fake_gpu, frames[0].shape, np.uint8, stream)
    with Session(plan, scene_cuts=scene_cuts) as session:
        for restored in session.process(buffer.write_later(frame) or buffer for frame in frames):
            read_later(fake_gpu, restored, stream, results)
        fake_gpu.queue(stream or 1).run()
    np.testing.assert_array_equal(results, on_cpu(frames))
    assert fake_gpu.bytes_copied["up", True] == 0
    assert fake_gpu.bytes_copied["down", True] == scene_cuts * len(frames) * (64 * 48 * 12 + 4)
    read_later(fake_gpu, restored, stream, results)  # it outlives its session
    fake_gpu.finish()
    del restored
    gc.collect()
    assert fake_gpu.leaks() == 1 + own_stream  # the test's own


def test_bad_device_frames_are_refused(plan, fake_gpu):
    from support.fake_cuda import DeviceArray

    session, frame = Session(plan), DeviceArray(fake_gpu, (8, 8, 3), np.float32)
    frame.write_later(np.full(frame.shape, np.nan, np.float32))
    with pytest.raises(FrameError, match="NaN"):
        session.push(frame)
    frame.__cuda_array_interface__["data"] = (4096, False)
    with pytest.raises(FrameError, match="not GPU memory"):
        session.push(frame)


def test_frame_outside_the_plans_range_names_the_remedy(plan):
    with pytest.raises(FrameError, match=r"8x8 to 128x96.*--size 200x36"):
        Session(plan).push(panning(1, 36, 200)[0])


@pytest.mark.parametrize("fault", ["memory", "enqueue"])
def test_failure_frees_everything_and_the_session_recovers(plan, fake_gpu, on_cpu, fault):
    with Session(plan) as session:
        fake_gpu.capacity, fake_gpu.trt.faults[fault] = (
            100_000 if fault == "memory" else 2**30,
            True,
        )
        with pytest.raises(
            DeviceError, match="out of memory" if fault == "memory" else "TensorRT failed"
        ):
            pushed(session, panning(3))
        assert fake_gpu.leaks() == 1  # the engine's hold on the context
        fake_gpu.capacity, fake_gpu.trt.faults[fault] = 2**30, False
        np.testing.assert_array_equal(pushed(session, panning(3)), on_cpu(panning(3)))


@pytest.mark.parametrize(
    ("logged", "error", "words"),
    [
        ("Version tag does not match", ModelError, "another TensorRT version or GPU"),
        ("Cannot find plugin: CorrelationArgmaxWarp", ModelError, "needs a plugin"),
        ("Error Code 2: OutOfMemory", DeviceError, "out of memory"),
    ],
)
def test_plan_that_does_not_load_names_the_remedy(plan, fake_gpu, logged, error, words):
    fake_gpu.trt.faults["load"] = logged
    with pytest.raises(error, match=words):
        Engine(plan)
    assert fake_gpu.leaks() == 0


def test_embedded_code_can_be_refused(plan, fake_gpu):
    fake_gpu.trt.faults["embedded"] = True
    Engine(plan).close()
    with pytest.raises(ModelError, match="allow_host_code"):
        Engine(plan, allow_host_code=False)


@pytest.mark.parametrize(("gpus", "words"), [(0, "no NVIDIA GPU"), (2, "from 0 to 1")])
def test_absent_gpu_is_named(plan, fake_gpu, gpus, words):
    fake_gpu.gpus = gpus
    with pytest.raises(DeviceError, match=words):
        Engine(plan, gpu=2)


def test_self_test_runs_the_plugin_alone_then_graphs_on_and_off(
    plan, command, small_checkpoint, monkeypatch
):
    from support.fake_tensorrt import fake_plan

    monkeypatch.setattr(_check_command, "build_plan", fake_plan)
    report = json.loads(
        command(
            "check", plan, "--checkpoint", small_checkpoint, "--frames", 7, "--json", ok=False
        ).out
    )
    assert report["operators"] == [
        {"form": "TensorRT plugin", "wrong_cells": 0, "wrong_samples": 0}
    ]
    assert [run["cuda_graphs"] for run in report["runs"]] == [True, False]
    assert (
        report["runs"][0]["frames"] == report["runs"][1]["frames"]
        and report["runs"][0]["frames"][0]["psnr"] > 50
    )
    assert "33 ms" in command("bench", plan, "--size", "32x32", "--frames", 3).out


@pytest.mark.parametrize("fp16", [True, False])
def test_python_plugin_enqueues_the_real_kernels(fake_gpu, fp16):
    trt, case = fake_gpu.trt, make_case(9, 14, 12, 6, "shifted", fp16, False)
    values = [*case.values(), case["detail"], np.zeros((1, 2, 9, 14), np.int32)]
    tensors = [Tensor(v.shape, v.dtype, v.dtype == np.float16) for v in values]
    form = (
        (trt.DataType.HALF, trt.TensorFormat.HWC8)
        if fp16
        else (trt.DataType.FLOAT, trt.TensorFormat.LINEAR)
    )
    inputs = [
        SimpleNamespace(dims=trt.Dims(v.shape), type=form[0], format=form[1]) for v in values[:5]
    ]
    plugin = creators()[0].create_plugin(
        "match", creators()[0].field_names, trt.TensorRTPhase.RUNTIME
    )
    with Resources(0) as resources, resources.current():
        stream, addresses = (
            resources.stream(),
            [resources.memory(tensor.bytes) for tensor in tensors],
        )
        for tensor, value, address in zip(tensors, values[:5], addresses, strict=False):
            tensor.upload(value, address, stream)
        size = plugin.get_workspace_size([SimpleNamespace(desc=i, max=i.dims) for i in inputs], [])
        plugin.on_shape_change(inputs, [])
        plugin.enqueue(inputs, [], addresses[:5], addresses[5:], resources.memory(size), stream)
        assert_right(case, *(tensors[i].download(addresses[i], stream) for i in (5, 6)))


@pytest.mark.usefixtures("without_gpu")
def test_real_bindings_accept_every_call_that_the_stand_in_took(plan, fake_gpu):
    from support.fake_cuda import Device, DeviceArray, real

    with Session(plan) as session:
        pushed(session, panning(9))
        session.push(DeviceArray(fake_gpu, (8, 8, 3), np.uint8))
    assert fake_gpu.driver.examples.keys() == {
        name for name in vars(Device) if name.startswith("cu")
    }
    for name, arguments in fake_gpu.driver.examples.items():
        ours, theirs = (inspect.signature(getattr(side, name)) for side in (fake_gpu, real))
        assert list(ours.parameters) == list(theirs.parameters)
        with pytest.raises(RuntimeError):  # they convert the arguments, and then miss the driver
            getattr(real, name)(*arguments)
