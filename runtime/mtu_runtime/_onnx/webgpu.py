"""ONNX files on any maker's GPU, through ONNX Runtime's WebGPU provider.

The provider keeps a whole step on the GPU only if every shape is fixed. So each frame size gets a
session of its own, which is tested against the CPU before a stream may use it.
"""

import importlib.util
import threading
import weakref
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime

from .._core.errors import DeviceError, MtuError
from .._native.backend import SLOTS
from .._native.conversion import Conversion
from .._native.frames import FrameForm
from .._native.model_format import FULL_SIZE, QUARTER_SIZE, ModelInfo, resolved_shape
from .._native.samples import Samples, host_samples
from .backend import cpu_backend
from .cpu_comparison import Size, compare_with_cpu
from .model import OnnxModel, session_options
from .stream import OnnxRunner, OnnxStream

INSTALL_ADVICE = "Install mtu-deblur with its [webgpu] extra."
_REMEDY = "Update the GPU's driver, give a smaller scale, or use the CPU."
# The bodies do arithmetic on sizes in INT64. The other layout would put transposes on the CPU.
_PROVIDER_OPTIONS = {"enableInt64": "1", "preferredLayout": "NCHW"}
_TEST_SHOT_FRAMES = SLOTS + 1  # enough to use a slot a second time

# All the sessions of a process share one WebGPU device and its queue of commands.
_device_lock = threading.RLock()


@cache
def _provider() -> Any:
    for package in ("onnxruntime_ep_webgpu", "onnx"):
        if not importlib.util.find_spec(package):
            raise DeviceError(f"The device webgpu needs {package}. {INSTALL_ADVICE}")
    if not hasattr(onnxruntime.InferenceSession, "create_ortvalue_from_shape_and_type"):
        raise DeviceError(
            f"ONNX Runtime {onnxruntime.__version__} is too old for WebGPU. {INSTALL_ADVICE}"
        )
    import onnxruntime_ep_webgpu as plugin

    def offered() -> list[Any]:
        return [d for d in onnxruntime.get_ep_devices() if d.ep_name == plugin.get_ep_name()]

    _register(plugin.get_library_path(), needed=not offered())
    if not offered():
        raise DeviceError(
            "WebGPU finds no GPU. Install the GPU's driver, and on Linux Vulkan's loader "
            "libvulkan.so.1, or use the CPU."
        )
    return offered()[0]


@cache
def _register(library: str, *, needed: bool) -> None:
    """ONNX Runtime refuses a second registration, and the program may have made one itself."""
    if needed:
        onnxruntime.register_execution_provider_library("mtu-webgpu", library)


@contextmanager
def _on_device() -> Iterator[None]:
    """Take the device for this thread, and turn ONNX Runtime's failures into ours."""
    with _device_lock:
        try:
            yield
        except MtuError:
            raise
        except Exception as error:  # ONNX Runtime's exceptions share no other base
            reason = " ".join(str(error).split())
            raise DeviceError(f"WebGPU has failed. {_REMEDY} It says: {reason}") from error


def _open_session(
    model: bytes, sides: dict[str, int], *, whole: bool
) -> onnxruntime.InferenceSession:
    """With `whole`, a node that WebGPU cannot run is an error, and is not left to the CPU."""
    options = session_options(1)
    options.add_provider_for_devices([_provider()], _PROVIDER_OPTIONS)
    options.add_session_config_entry("session.disable_cpu_ep_fallback", str(int(whole)))
    for name, side in sides.items():
        options.add_free_dimension_override_by_name(name, side)
    return onnxruntime.InferenceSession(model, options, enable_fallback=False)


class _WebGpuRunner(OnnxRunner):
    def __init__(self, session: onnxruntime.InferenceSession) -> None:
        super().__init__(session, gpu=0, budget=None)
        self.place = ("webgpu", 0)

    def running(self) -> Any:
        return _on_device()

    def value_of(self, array: np.ndarray) -> onnxruntime.OrtValue:
        value = self.session.create_ortvalue_from_shape_and_type(
            array.shape, array.dtype.type, *self.place
        )
        self.upload(array, value)
        return value

    def upload(self, array: np.ndarray, value: onnxruntime.OrtValue) -> None:
        onnxruntime.copy_tensors([onnxruntime.OrtValue.ortvalue_from_numpy(array)], [value])

    def download(self, value: onnxruntime.OrtValue) -> np.ndarray:
        array = np.empty(value.shape(), np.float32 if "float" in value.data_type() else np.int32)
        onnxruntime.copy_tensors([value], [onnxruntime.OrtValue.ortvalue_from_numpy(array)])
        return array

    def __del__(self) -> None:
        with _device_lock:
            del self.session


@dataclass(frozen=True)
class _OneSize:
    """Opens streams on the session for one frame size."""

    info: ModelInfo
    model: OnnxModel
    runner: _WebGpuRunner

    def open(self, form: FrameForm) -> OnnxStream:
        conversion = Conversion(form, overlapping=False)
        states = [
            state._replace(dtype=np.float32, in_place=False)
            for state in self.model.states(conversion)
        ]
        with self.runner.running():
            return OnnxStream(self.runner, form, conversion, states, self.model.needs(conversion))


class WebGpuBackend:
    device = "webgpu"
    computes_in_fp16 = False
    description = "ONNX Runtime, WebGPU"
    gpu: int | None = 0

    def __init__(self, path: Path, *, gpu: int, threads: int | None) -> None:
        if gpu:
            raise DeviceError(f"gpu is {gpu}, but WebGPU chooses its GPU by itself. Leave it at 0.")
        with _on_device():
            _provider()
        from .widening import has_control_flow, in_fp32, trivial_model

        with _on_device():  # this shows a missing driver now, and not at the first frame
            _open_session(trivial_model(), {}, whole=True)
        with closing(cpu_backend(path, threads=1)) as on_cpu:  # it refuses a file that is bad
            self.info = on_cpu.info
        self._model, self._threads = OnnxModel(path, native=False), threads
        self._content = in_fp32(self._model.content())
        self._whole = not has_control_flow(self._content)
        self.notice = self._model.notice
        if not self._whole:
            self.notice = (
                f"'{path}' is from an older release, and WebGPU must leave part of it to the CPU. "
                f"Export it again to keep it all on the GPU. {self.notice}"
            ).strip()
        # The streams own their size's session. The latest is kept for the next stream.
        self._runners = weakref.WeakValueDictionary[Size, _WebGpuRunner]()
        self._latest: _WebGpuRunner | None = None
        self._tested: set[Size] = set()
        self._lock = threading.Lock()

    def describe(self, array: Any, cuda_stream: int | None) -> Samples:
        return host_samples(array)

    def open(self, form: FrameForm) -> OnnxStream:
        self._model.states(Conversion(form, overlapping=False))  # it refuses a wrong size at once
        size = form.padded
        with self._lock:
            runner, self._latest = self._runners.get(size), None
            sized = _OneSize(self.info, self._model, runner or self._load(size))
            if size not in self._tested:
                self._test(sized, size)
            self._tested.add(size)
            self._latest = self._runners[size] = sized.runner
        return sized.open(form)

    def gpu_memory(self) -> None:
        return None

    def close(self) -> None:
        self._latest = None

    def _load(self, size: Size) -> _WebGpuRunner:
        names = (*FULL_SIZE, *QUARTER_SIZE)
        sides = dict(zip(names, resolved_shape(names, size), strict=True))
        with _on_device():
            return _WebGpuRunner(_open_session(self._content, sides, whole=self._whole))

    def _test(self, sized: _OneSize, size: Size) -> None:
        compare_with_cpu(
            sized,
            self._content,
            size,
            threads=self._threads,
            subject="WebGPU",
            remedy="Update the GPU's driver, or use the CPU.",
            title=f"Testing WebGPU at {size[1]}x{size[0]}",
            shot_frames=_TEST_SHOT_FRAMES,
        )
