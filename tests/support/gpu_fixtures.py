"""Fixtures for a GPU, for its absence, and for its stand-ins."""

import ctypes
import functools
import gc
import importlib
import os
import sys

import pytest

from mtu_export._graph import export_step
from mtu_runtime import DeviceError
from mtu_runtime._cuda import kernels, probe
from mtu_runtime._plan_building.sizes import SizeRange
from mtu_runtime._tensorrt import library, requirements
from support.newer_headers import PLUGIN, build_for_newer
from support.tools import ROOT, cmake_build, compile_cpp, need_folder, need_module, need_program

GPU_LAYERS = ("mtu_runtime._cuda.", "mtu_runtime._tensorrt.", "mtu_runtime._plan_building.")
compile_once = functools.cache(kernels.compile_kernels)


@functools.cache
def has_gpu():
    try:
        requirements.require_gpu(0)
    except DeviceError:
        return False
    return True


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not has_gpu():
        pytest.skip("needs an NVIDIA GPU and TensorRT")


@pytest.fixture(autouse=True)
def hidden_gpu(request, monkeypatch, tmp_path):
    """A command's `auto` would take this machine's GPU, in tests that expect the CPU's results."""
    has_gpu()  # its answer is cached before the GPU is hidden
    if not request.node.get_closest_marker("gpu") and probe.has_nvidia_gpu():
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
        monkeypatch.setattr(probe, "find_driver", lambda: None)
        monkeypatch.setattr(probe, "_PCI_DEVICES", tmp_path / "none")


@pytest.fixture
def without_tensorrt(monkeypatch):
    monkeypatch.setattr(library, "_MODULES", ())
    library.tensorrt.cache_clear()


@pytest.fixture
def without_gpu():
    if has_gpu():
        pytest.skip("tests a machine with no GPU")


@pytest.fixture(scope="session")
def tensorrt_build():
    need_program("nvcc")
    return cmake_build("tensorrt", f"-DTENSORRT_ROOT={need_folder('MTU_TEST_TENSORRT_HEADERS')}")


@pytest.fixture(scope="session")
def cpp_plugin(tensorrt_build):
    return tensorrt_build / PLUGIN


@pytest.fixture(scope="session")
def rtx_build():
    return build_for_newer("rtx", ["mtu-pipe", "mtu_tensorrt_plugin"])


def build_host_kernels(name, *options):
    shim = ROOT / "tests" / "cuda_shim"
    return compile_cpp(name, *options, "-shared", "-fPIC", f"-I{shim}", shim / "scheduler.cpp")


@pytest.fixture(scope="session")
def host_kernels():
    """Our CUDA kernels, compiled for the host. A run under sanitizers is given its own build."""
    built = os.environ.get("MTU_TEST_HOST_KERNELS") or build_host_kernels("host_kernels.so", "-O2")
    return ctypes.CDLL(str(built))


@pytest.fixture
def fake_gpu(host_kernels, monkeypatch):
    """The real session code, over stand-ins for the driver and for TensorRT's runtime."""
    need_module("tensorrt_rtx")
    from support import fake_cuda, fake_tensorrt

    device = fake_cuda.Device(host_kernels)
    device.driver = fake_cuda.Driver(device)
    device.trt = fake_tensorrt.fake_module(library.tensorrt(), device)
    fakes = {
        "cuda": lambda: device.driver,
        "tensorrt": lambda: device.trt,
        "is_rtx": lambda: device.trt.rtx,
        "find_driver": lambda: probe.Driver(device.version, device.gpus),
        "in_child": lambda job, _: device.as_a_child(job),  # the stand-ins live in this process
        "build": functools.partial(fake_tensorrt.fake_build, device),
    }
    importlib.import_module("mtu_runtime._plan_building.building_backend")
    for name, module in list(sys.modules.items()):
        if name.startswith(GPU_LAYERS):
            for function in fakes.keys() & vars(module).keys():
                monkeypatch.setattr(module, function, fakes[function])
    monkeypatch.setattr(kernels, "_libraries", {})
    monkeypatch.setattr(kernels, "_kernels", {})
    monkeypatch.setattr(kernels, "compile_kernels", compile_once)
    gc.freeze()  # collections then skip what is older than the test, most of it PyTorch's
    yield device
    device.finish()
    gc.collect()
    gc.unfreeze()


@pytest.fixture
def plan(fake_gpu, small_model, tmp_path):
    """A plan for the stand-in, which takes frames from 8x8 to 128x96."""
    from support.fake_tensorrt import fake_plan

    model = export_step(small_model, fp16=True).SerializeToString()
    (tmp_path / "m.plan").write_bytes(fake_plan(model, SizeRange((8, 8), (72, 96), (96, 128))))
    return tmp_path / "m.plan"
