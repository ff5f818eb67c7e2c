"""ONNX files through ONNX Runtime, on the CPU or with its CUDA provider."""

import copy
import sys
import threading
import weakref
from contextlib import redirect_stdout
from functools import cache
from pathlib import Path
from typing import Any

import onnxruntime

from .._core.errors import DeviceError
from .._native.conversion import Conversion
from .._native.frames import FrameForm
from .._native.library import instruction_set, library, library_path
from .._native.memory import MemoryBudget, is_worth_freeing
from .._native.model_format import ModelInfo
from .._native.samples import Samples, host_samples
from .fp16_probe import cpu_convolves_in_fp16
from .model import OnnxModel, running, session_options
from .stream import OnnxRunner, OnnxStream

_CUDA = "CUDAExecutionProvider"


def cuda_provider_installed() -> bool:
    return _CUDA in onnxruntime.get_available_providers()


def open_session(
    model: bytes, *, native: bool, threads: int | None = None, gpu: int | None = None
) -> onnxruntime.InferenceSession:
    options = session_options(threads)
    if native:
        options.register_custom_ops_library(str(library_path()))
    provider: Any = "CPUExecutionProvider"
    if gpu is not None:
        _preload_cuda()
        provider = (_CUDA, {"device_id": gpu, "use_tf32": 0})  # TF32 is too coarse for mtu-check
    return onnxruntime.InferenceSession(model, options, [provider], enable_fallback=False)


@cache
def _preload_cuda() -> None:
    """Load the CUDA and cuDNN that pip installed, which ONNX Runtime does not find by itself."""
    with redirect_stdout(sys.stderr):  # it prints its failures, and stdout may carry a video
        onnxruntime.preload_dlls()


class OnnxBackend:
    # The streams own the runner, so that its pool of memory is freed when the last one closes.
    # While that pool is small the back end keeps the runner too, which saves loading it again.
    _live: weakref.ref[OnnxRunner] | None
    _kept: OnnxRunner | None

    def __init__(self, path: Path, *, gpu: int | None, threads: int | None, native: bool) -> None:
        if gpu is not None and not cuda_provider_installed():
            raise DeviceError(
                "This ONNX Runtime has no CUDA provider. Replace onnxruntime with onnxruntime-gpu, "
                "give a TensorRT plan, or use the CPU."
            )
        self.gpu, self._threads = gpu, threads
        self.device = "cpu" if gpu is None else "cuda"
        self._model = OnnxModel(path, native=native and gpu is None)
        self.notice, native = self._model.notice, self._model.native
        self._forget_runner()
        metadata = self._runner().session.get_modelmeta().custom_metadata_map
        self.info = ModelInfo.from_metadata(metadata, path)
        self.computes_in_fp16 = self.info.precision == "fp16" and (
            gpu is not None or (not native and cpu_convolves_in_fp16())
        )
        ours = f"native operators ({instruction_set()})"
        widest = 2 * self.info.channels
        if library().mtu_multiplies_words(self.info.precision == "fp16", widest):
            ours += " with 16-bit products"
        place = f"CPU, {ours if native else 'stock'}" if gpu is None else f"GPU {gpu}"
        self.description = f"ONNX Runtime, {place}"

    def describe(self, array: Any, cuda_stream: int | None) -> Samples:
        return host_samples(array)

    def open(self, form: FrameForm) -> OnnxStream:
        conversion = Conversion(form, overlapping=False)
        needs = self._model.needs(conversion)
        runner = self._runner()
        if is_worth_freeing(needs):
            self._kept = None
        with running():
            return OnnxStream(runner, form, conversion, self._model.states(conversion), needs)

    def gpu_memory(self) -> None:
        return None

    def close(self) -> None:
        self._kept = None

    def for_forked_child(self) -> "OnnxBackend":
        """A copy that shares no threads, locks or pool with this back end. See Note [Fork]."""
        fresh = copy.copy(self)
        fresh._forget_runner()
        return fresh

    def _forget_runner(self) -> None:
        self._live = self._kept = None
        self._loading = threading.Lock()

    def _runner(self) -> OnnxRunner:
        with self._loading:
            runner = self._live() if self._live else None
            if runner is None:
                budget = MemoryBudget() if self.gpu is None else None
                runner = self._kept = OnnxRunner(self._load(), self.gpu, budget)
                self._live = weakref.ref(runner)
            return runner

    def _load(self) -> onnxruntime.InferenceSession:
        try:
            session = open_session(
                self._model.content(),
                native=self._model.native,
                threads=self._threads,
                gpu=self.gpu,
            )
        except Exception as error:
            if self.gpu is not None and "cuda" in str(error).lower():
                raise _no_cuda(self.gpu) from error
            raise self._model.load_error(error) from error
        if self.gpu is not None and _CUDA not in session.get_providers():
            raise _no_cuda(self.gpu)
        return session


def cpu_backend(path: Path, threads: int | None = None) -> OnnxBackend:
    return OnnxBackend(path, gpu=None, threads=threads, native=True)


def _no_cuda(gpu: int) -> DeviceError:
    return DeviceError(
        f"ONNX Runtime cannot use GPU {gpu}. Check the driver, and install the CUDA and cuDNN "
        "that onnxruntime-gpu needs, or use the CPU."
    )
