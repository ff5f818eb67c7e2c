"""Loading plans, their plugin, and TensorRT-RTX's compiling, on a stand-in for the GPU."""

import os
from types import SimpleNamespace

import numpy as np
import onnx
import pytest

from mtu_runtime import DeviceError, Engine, ModelError, Session
from mtu_runtime._cuda.driver import Resources
from mtu_runtime._plan_building.building import SizeRange
from mtu_runtime._tensorrt.plan import Tensor
from mtu_runtime._tensorrt.plugin import creators
from support.matching_cases import assert_right, make_case
from support.models import panning, saved_onnx


@pytest.mark.parametrize(
    ("fault", "error", "words"),
    [
        ("version", ModelError, "another TensorRT version or GPU"),
        ("plugin", ModelError, "needs a plugin"),
        ("memory", DeviceError, "out of memory"),
    ],
)
def test_plan_that_does_not_load_names_the_remedy(plan, fake_gpu, fault, error, words):
    fake_gpu.trt.faults["load"] = fault
    with pytest.raises(error, match=words):
        Engine(plan)
    assert fake_gpu.leaks() == 0


@pytest.mark.parametrize(("gpus", "words"), [(0, "no NVIDIA GPU"), (2, "from 0 to 1")])
def test_absent_gpu_is_named(plan, fake_gpu, gpus, words):
    fake_gpu.gpus = gpus
    with pytest.raises(DeviceError, match=words):
        Engine(plan, gpu=2)


def test_bench_sets_a_plan_beside_the_paper(command, plan):
    assert "33 ms" in command("bench", plan, "--size", "32x32", "--frames", 3).out


@pytest.mark.parametrize("kind", ["fp32", "standard TensorRT", "unpadded, as released"])
def test_every_kind_of_plan_gives_the_cpu_results(
    fake_gpu, small_model, tmp_path, monkeypatch, kind
):
    from support import fake_tensorrt

    fake_gpu.trt.rtx = kind != "standard TensorRT"
    if kind == "unpadded, as released":
        monkeypatch.setattr(fake_tensorrt, "rewritten", onnx.load_from_string)
    model = saved_onnx(small_model, tmp_path / "m.onnx", fp16=kind != "fp32")
    sizes = SizeRange((8, 8), (36, 48), (64, 64))
    (tmp_path / "m.plan").write_bytes(fake_tensorrt.fake_plan(model.read_bytes(), sizes))
    np.testing.assert_array_equal(
        list(Session(tmp_path / "m.plan").process(panning(7))),
        list(Session(model, device="cpu").process(panning(7))),
    )
    assert fake_gpu.calls["cuGraphLaunch"] == 3


def test_kernels_are_compiled_once_for_all_sessions_and_runs(plan, fake_gpu):
    for _ in range(2):
        with Engine(plan) as engine:
            for session in (engine.session(), engine.session()):
                list(session.process(panning(5)))
    assert fake_gpu.trt.compilations == [(36, 48)] and fake_gpu.calls["cuGraphLaunch"] == 4


def test_new_size_does_not_make_running_videos_wait(plan, fake_gpu):
    with Engine(plan) as engine:
        with engine.session() as running, engine.session() as new:
            running.push(panning(1)[0])
            assert len(list(new.process(panning(6, 20, 24)))) == 6
        assert fake_gpu.trt.compilations == [(36, 48)] and not fake_gpu.calls["cuGraphLaunch"]
        list(engine.session().process(panning(6, 20, 24)))
    assert fake_gpu.trt.compilations[1:] == [(20, 24)] and fake_gpu.calls["cuGraphLaunch"] == 2


def test_forked_child_leaves_the_gpu_alone(fake_gpu, monkeypatch):
    with Resources(0) as resources, monkeypatch.context() as patch:
        patch.setattr(os, "getpid", lambda: -1)
        resources.close()
        assert fake_gpu.retained == 1
    assert fake_gpu.retained == 0


@pytest.mark.parametrize("layout", ["linear FP32", "HWC8", "turned"])
def test_python_plugin_enqueues_the_real_kernels(fake_gpu, layout):
    trt, fp16, turned = fake_gpu.trt, layout != "linear FP32", layout == "turned"
    case = make_case(9, 14, *((16, 8) if turned else (12, 6)), "shifted", fp16, False)
    values = [*case.values(), case["detail"], np.zeros((1, 2, 9, 14), np.int32)]
    tensors = [Tensor(v.shape, v.dtype, v.dtype == np.float16) for v in values]
    inputs = [
        SimpleNamespace(
            dims=trt.Dims(tensor.stored_shape if turned else tensor.shape),
            type=trt.DataType.HALF if fp16 else trt.DataType.FLOAT,
            format=trt.TensorFormat.HWC8 if layout == "HWC8" else trt.TensorFormat.LINEAR,
        )
        for tensor in tensors[:5]
    ]
    name = "CorrelationArgmaxWarp" + "ChannelsLast" * turned
    creator = next(creator for creator in creators() if creator.name == name)
    plugin = creator.create_plugin("match", creator.field_names, trt.TensorRTPhase.RUNTIME)
    with Resources(0) as resources, resources.current():
        stream = resources.stream()
        addresses = [resources.memory(tensor.bytes) for tensor in tensors]
        for tensor, value, address in zip(tensors, values[:5], addresses, strict=False):
            tensor.upload(value, address, stream)
        size = plugin.get_workspace_size([SimpleNamespace(desc=i, max=i.dims) for i in inputs], [])
        plugin.on_shape_change(inputs, [])
        plugin.enqueue(inputs, [], addresses[:5], addresses[5:], resources.memory(size), stream)
        assert_right(case, *(tensors[i].download(addresses[i], stream) for i in (5, 6)))
