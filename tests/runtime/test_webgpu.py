"""The device webgpu, on SwiftShader: a Vulkan driver that runs on the CPU."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import onnx
import pytest

from mtu_export._portable import portable
from mtu_runtime import DeviceError, Engine, FrameError
from mtu_runtime._onnx import webgpu
from support.libraries import restored
from support.models import DATA, as_type, in_pytorch, panning, psnr, random_model, saved_onnx
from support.tools import execute, missing, need_module

SWIFTSHADER = Path("/usr/lib/chromium/vk_swiftshader_icd.json")
FRAMES = as_type(panning(5, 18, 22), np.float32)


@pytest.fixture(scope="module")
def swiftshader():
    need_module("onnxruntime_ep_webgpu")
    if not SWIFTSHADER.exists():
        missing("chromium-common")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("VK_ICD_FILENAMES", str(SWIFTSHADER))
        patch.setenv("ORT_WEBGPU_EP_ALLOW_SOFTWARE_ADAPTER", "1")
        yield


@pytest.fixture(scope="module")
def fp16_file(tmp_path_factory):
    """Three stacks, so that both kinds of warp run."""
    return saved_onnx(
        random_model(3, 4, 0), tmp_path_factory.mktemp("webgpu") / "m.onnx", fp16=True
    )


@pytest.fixture(scope="module")
def engine(swiftshader, fp16_file):
    with Engine(fp16_file, device="webgpu") as engine:
        yield engine


@pytest.mark.slow
def test_a_sequence_agrees_with_pytorch(engine):
    model = random_model(3, 4, 0).half().float()  # the weights that the file holds
    padded = np.pad(FRAMES, [(0, 0), (0, 2), (0, 2), (0, 0)], "edge")
    wanted = in_pytorch(model, padded)[:, :18, :22]
    np.testing.assert_allclose(restored(engine, FRAMES, scene_cuts=False), wanted, atol=1e-4)
    info = engine.info
    assert (info.device, info.precision, info.computes_in_fp16) == ("webgpu", "fp16", False)


@pytest.mark.slow
def test_no_node_is_on_the_cpu_and_only_the_frame_comes_back(engine, monkeypatch):
    restored(engine, FRAMES[:1])
    session, copies, copy = engine.session(), [], webgpu.onnxruntime.copy_tensors

    def counted(sources, targets):
        copies.append((sources[0].device_name(), targets[0].device_name(), sources[0].shape()[1]))
        copy(sources, targets)

    for frame in FRAMES[:4]:
        session.push(frame)
    monkeypatch.setattr(webgpu.onnxruntime, "copy_tensors", counted)
    session.push(FRAMES[4])
    assert [
        (source == "cpu", target == "cpu", channels) for source, target, channels in copies
    ] == [
        (True, False, 3),
        (False, True, 3),
    ]
    stream = session._stream
    assert all(value.device_name() != "cpu" for value in stream._outputs.values())
    options = stream._runner.session.get_session_options()
    assert options.get_session_config_entry("session.disable_cpu_ep_fallback") == "1"


@pytest.mark.slow
def test_sessions_on_threads_are_independent(engine):
    clips = [FRAMES[:3], FRAMES[:1:-1]]
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(lambda clip: restored(engine, clip), clips))
    for clip, result in zip(clips, together, strict=True):
        np.testing.assert_array_equal(result, restored(engine, clip))


@pytest.mark.slow
def test_each_new_size_is_tested_and_a_wrong_gpu_is_refused(engine, monkeypatch):
    restored(engine, FRAMES[:1])
    download = webgpu._WebGpuRunner.download
    monkeypatch.setattr(webgpu._WebGpuRunner, "download", lambda *given: download(*given) * 0.98)
    restored(engine, FRAMES[:1])  # this size has passed already
    for _ in range(2):
        with pytest.raises(DeviceError, match="WebGPU fails its test: a frame is"):
            restored(engine, np.zeros((1, 8, 12, 3), np.uint8))


@pytest.mark.slow
def test_a_portable_file_of_fixed_size_runs(swiftshader, fp16_file, engine, tmp_path):
    onnx.save(portable(onnx.load(fp16_file), (20, 24)), tmp_path / "fixed.onnx")
    with Engine(tmp_path / "fixed.onnx", device="webgpu") as fixed:
        np.testing.assert_allclose(restored(fixed, FRAMES), restored(engine, FRAMES), atol=1e-4)
        with pytest.raises(FrameError, match="fixed at 24x20"):
            restored(fixed, panning(1))


@pytest.mark.slow
def test_a_released_file_runs_with_a_warning(swiftshader):
    path, frames = DATA / "format-1.onnx", as_type(panning(2, 8, 8), np.float32)
    with pytest.warns(UserWarning, match="leave part of it to the CPU. Export it again"):
        engine = Engine(path, device="webgpu")
    assert psnr(restored(engine, frames), restored(Engine(path, device="cpu"), frames), 1) > 70


@pytest.mark.slow
def test_a_command_runs_on_it(swiftshader, identity_onnx, command):
    ran = command("bench", identity_onnx, "--device=webgpu", "--size=8x8", "--frames=1", "--json")
    assert "WebGPU" in json.loads(ran.out)["backend"] and "Testing WebGPU at 8x8" in ran.err


@pytest.mark.slow
def test_a_missing_driver_is_an_error_and_auto_stays_on_the_cpu(swiftshader, small_onnx):
    script = """if True:
        import os, sys, mtu_runtime
        print(mtu_runtime.Engine(sys.argv[1]).info.device)
        os.environ["VK_ICD_FILENAMES"] = os.devnull
        try:
            mtu_runtime.Engine(sys.argv[1], device="webgpu")
        except mtu_runtime.DeviceError as error:
            print(error)
    """
    device, error = execute(sys.executable, "-c", script, small_onnx).decode().splitlines()
    assert device != "webgpu" and "driver" in error


def test_a_missing_extra_and_a_numbered_gpu_are_named(small_onnx, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxruntime_ep_webgpu", None)
    monkeypatch.setattr(webgpu, "_provider", webgpu._provider.__wrapped__)
    with pytest.raises(DeviceError, match=r"\[webgpu\] extra"):
        Engine(small_onnx, device="webgpu")
    with pytest.raises(DeviceError, match="gpu is 1"):
        Engine(small_onnx, device="webgpu", gpu=1)


@pytest.mark.usefixtures("without_gpu")
@pytest.mark.parametrize(
    ("vendor", "kind", "maker"),
    [
        ("0x1002", "0x030000", "AMD"),
        ("0x8086", "0x038000", "Intel"),
        ("0x8086", "0x020000", None),  # a network card
        ("0x1a03", "0x030000", None),  # a server's console
    ],
)
def test_another_makers_gpu_gets_one_notice(
    identity_onnx, command, monkeypatch, tmp_path, vendor, kind, maker
):
    device = tmp_path / "sys/bus/pci/devices/0000:03:00.0"
    device.mkdir(parents=True)
    (device / "vendor").write_text(f"{vendor}\n")
    (device / "class").write_text(f"{kind}\n")
    monkeypatch.setenv("MTU_SYSTEM_ROOT", str(tmp_path))
    bench = ("bench", identity_onnx, "--size=8x8", "--frames=1")
    chosen, first, second = (command(*bench, *more).err for more in (["--device=cpu"], [], []))
    assert "webgpu" not in chosen + second
    assert f"an {maker} GPU. --device webgpu" in first if maker else "webgpu" not in first
