import ctypes
import functools
import gc
import sys
from dataclasses import dataclass

import pytest
import torch
from hypothesis import HealthCheck, settings

from mtu_export._checkpoint import save_model
from mtu_runtime import DeviceError, _commands
from mtu_runtime._tensorrt import driver, kernels, library
from support.models import random_model, saved_onnx
from support.tools import ROOT, cmake_build, compile_cpp, need_folder, need_module, need_program

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")
torch.set_num_threads(1)
compile_once = functools.cache(kernels.compile_kernels)


@functools.cache
def has_gpu():
    try:
        driver.require_gpu(0)
    except DeviceError:
        return False
    return library.installed_module() is not None


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not has_gpu():
        pytest.skip("needs an NVIDIA GPU and TensorRT")


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    def assert_refused(self, *words):
        line = self.err.splitlines()[-1]
        assert self.status == 1 and line.startswith("error: "), self.err
        assert all(word in line for word in words), line


@pytest.fixture
def command(capfd, monkeypatch, tmp_path):
    """Runs a console script in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path.parent / "cache"))

    def run(name, *arguments, ok=True):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        capfd.readouterr()
        with pytest.raises(SystemExit) as ended:
            getattr(_commands, name)()
        outcome = Outcome(ended.value.code or 0, *capfd.readouterr())
        assert outcome.status == 0 or not ok, outcome.err
        return outcome

    return run


@pytest.fixture
def without_tensorrt(monkeypatch):
    monkeypatch.setattr(library, "_MODULES", ())
    library.tensorrt.cache_clear()


@pytest.fixture
def without_gpu():
    if has_gpu():
        pytest.skip("tests a machine with no GPU")


@pytest.fixture(scope="session")
def small_model():
    return random_model(2, 6, 1)


@pytest.fixture(scope="session")
def small_checkpoint(small_model, tmp_path_factory):
    path = tmp_path_factory.mktemp("small") / "small.safetensors"
    save_model(small_model, path)
    return path


@pytest.fixture(scope="session")
def small_onnx(small_model, small_checkpoint):
    return saved_onnx(small_model, small_checkpoint.with_suffix(".onnx"))


@pytest.fixture(scope="session")
def identity_onnx(tmp_path_factory):
    """A model that changes nothing, so any difference is the pipeline's."""
    model = random_model(1, 4, 0)
    for parameter in model.out.parameters():
        parameter.zero_()
    return saved_onnx(model, tmp_path_factory.mktemp("identity") / "identity.onnx")


@pytest.fixture
def unchanged(command, identity_onnx):
    return functools.partial(command, "run", identity_onnx, "--threads", 1)


@pytest.fixture(params=["missing", "empty", "truncated", "text", "folder"])
def spoil(request, tmp_path):
    """Makes a bad file in the place of a good one."""

    def make(good):
        path = tmp_path / f"bad{good.suffix}"
        contents = {
            "empty": b"",
            "truncated": good.read_bytes()[:300],
            "text": b"hello there\n" * 9,
        }
        if request.param in contents:
            path.write_bytes(contents[request.param])
        elif request.param == "folder":
            path.mkdir()
        return path

    return make


@pytest.fixture(scope="session")
def tensorrt_build():
    need_program("nvcc")
    return cmake_build("tensorrt", f"-DTENSORRT_ROOT={need_folder('MTU_TEST_TENSORRT_HEADERS')}")


@pytest.fixture(scope="session")
def cpp_plugin(tensorrt_build):
    return tensorrt_build / "plugins" / "tensorrt" / "libmtu_tensorrt_plugin.so"


@pytest.fixture(scope="session")
def host_kernels():
    shim = ROOT / "tests" / "cuda_shim"
    options = ("-O2", "-shared", "-fPIC", f"-I{shim}", shim / "scheduler.cpp")
    return ctypes.CDLL(str(compile_cpp("host_kernels.so", *options)))


@pytest.fixture
def fake_gpu(host_kernels, monkeypatch):
    """The real session code, over stand-ins for the driver and for TensorRT's runtime."""
    need_module("tensorrt_rtx")
    from support import fake_cuda, fake_tensorrt

    device = fake_cuda.Device(host_kernels)
    device.driver = fake_cuda.Driver(device)
    device.trt = fake_tensorrt.fake_module(library.tensorrt(), device)
    for name, module in list(sys.modules.items()):
        if name.startswith("mtu_runtime._tensorrt."):
            for function, fake in (("cuda", device.driver), ("tensorrt", device.trt)):
                if hasattr(module, function):
                    monkeypatch.setattr(module, function, lambda fake=fake: fake)
    monkeypatch.setattr(kernels, "_libraries", {})
    monkeypatch.setattr(kernels, "_kernels", {})
    monkeypatch.setattr(kernels, "compile_kernels", compile_once)
    yield device
    device.finish()
    gc.collect()
