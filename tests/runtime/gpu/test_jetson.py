"""What can be shown of Jetson support with no Jetson."""

import os
import platform
import subprocess
import sys
from pathlib import Path

import pytest

from mtu_runtime import DeviceError, Engine
from mtu_runtime._cuda import probe
from support.tools import ROOT, execute, need_folder, need_module, need_program

SCRIPT = ROOT / "scripts" / "build_plan.py"


@pytest.fixture(params=["kernel", "release file"])
def jetson(request, monkeypatch):
    if request.param == "kernel":
        monkeypatch.setattr(platform, "release", lambda: "5.15.148-tegra")
    else:
        monkeypatch.setattr(probe, "_JETSON_RELEASE", Path(__file__))


@pytest.mark.usefixtures("jetson", "without_tensorrt")
@pytest.mark.parametrize(("version", "extra"), [(12060, "cuda-cu12"), (13020, "cuda")])
def test_advice_names_no_wheel_that_refuses_a_jetson(identity_onnx, monkeypatch, version, extra):
    monkeypatch.setattr(probe, "find_driver", lambda: probe.Driver(version, 1))
    monkeypatch.setattr("mtu_runtime._tensorrt.requirements.cuda_packages", dict)
    assert probe.suitable_extras() == [extra]
    with pytest.raises(DeviceError, match=rf"JetPack.*\[{extra}\].*--system-site-packages"):
        Engine(identity_onnx, device="tensorrt")


@pytest.mark.slow
@pytest.mark.usefixtures("without_gpu")
def test_script_builds_a_plan_with_no_pytorch(small_onnx, tmp_path):
    need_module("tensorrt_rtx")
    (tmp_path / "torch.py").write_text("raise ImportError")

    def run(*options):
        command = [sys.executable, SCRIPT, "--model", small_onnx, "--size", "30x16", *options]
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        return subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )

    assert "untested" in run().stderr and (tmp_path / "engine.plan").read_bytes()[1:4] == b"trt"
    refused = run("-o", small_onnx)
    assert refused.returncode == 1 and refused.stderr.startswith("error: -o is")


@pytest.mark.slow
def test_gpu_code_compiles_for_arm(tmp_path):
    """ARM's CUDA runtime is not here, so nothing links."""
    compiler, nvcc = need_program("aarch64-linux-gnu-g++"), need_program("nvcc")
    headers = need_folder("MTU_TEST_TENSORRT_HEADERS") / "include"
    folders = [f"-I{ROOT / name}" for name in ("plugins", "runtime/cpp", "runtime/cpp/include")]
    library = (ROOT / "runtime/cpp/library").glob("*.cpp")
    sources = [path for path in library if path.name.startswith(("cuda_", "tensorrt_"))]
    sources += [ROOT / "plugins/tensorrt" / name for name in ("launch.cu", "plugin.cpp")]
    options = ("-std=c++17", "-arch=sm_87", "-Xcompiler=-Wall,-Werror,-Wno-unknown-pragmas")
    options += ("--target-directory", f"{platform.machine()}-linux")  # for this toolkit's headers
    execute(
        nvcc,
        "-c",
        "-ccbin",
        compiler,
        *options,
        *folders,
        "-isystem",
        headers,
        *sources,
        cwd=tmp_path,
    )
    machines = [path.read_bytes()[18] for path in tmp_path.glob("*.o")]
    assert machines == [183] * len(sources)  # ELF's number for AArch64
