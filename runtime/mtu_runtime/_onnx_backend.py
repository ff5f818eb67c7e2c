"""ONNX files through ONNX Runtime, on the CPU or with its CUDA provider.

Note [Where the state lives]
In buffers of our own, since in ONNX Runtime's pool each state would pin a large block. The small
states alternate between two. The large detail state is overwritten in place, which is safe because
the last stack, which writes it, depends on every node that reads it.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime

from ._backend import SLOTS, Pending
from ._errors import DeviceError, FrameError, ModelError
from ._format import EXPORT_AGAIN, FIRST, FRAME_INPUTS, RESTORED, ModelInfo, resolved_shape
from ._frames import Frame, FrameForm, from_planes, host_frame, to_planes
from ._memory import free_memory
from ._native import library, library_path
from ._scene_cuts import thumbnail_of

_CUDA = "CUDAExecutionProvider"
_IN_PLACE_STATE = "detail"
_FATAL_ONLY = 4  # failures reach the caller as exceptions, so the log need not repeat them


def cuda_provider_installed() -> bool:
    return _CUDA in onnxruntime.get_available_providers()


def open_session(
    model: bytes, *, native: bool, threads: int | None = None, gpu: int | None = None
) -> onnxruntime.InferenceSession:
    options = onnxruntime.SessionOptions()
    options.log_severity_level = _FATAL_ONLY
    options.intra_op_num_threads = threads or _allowed_cores()
    options.enable_mem_pattern = False  # it would hold a second copy of the working memory
    options.add_session_config_entry(
        "session.force_spinning_stop", "1"
    )  # the encoder needs the cores
    if native:
        options.register_custom_ops_library(str(library_path()))
    providers = ["CPUExecutionProvider"] if gpu is None else [(_CUDA, {"device_id": gpu})]
    return onnxruntime.InferenceSession(model, options, providers, enable_fallback=False)


def _allowed_cores() -> int:
    """Zero leaves the choice to ONNX Runtime, which does not look at `taskset`."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 0
    return 0 if allowed == os.cpu_count() else allowed


@contextmanager
def _running() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # ONNX Runtime's exceptions share no other base
        message = " ".join(str(error).split())
        if isinstance(error, MemoryError) or "alloc" in message.lower():
            raise DeviceError("Out of memory. Use smaller frames or fewer sessions.") from error
        raise ModelError(f"ONNX Runtime cannot run the model: {message} {EXPORT_AGAIN}") from error


class OnnxBackend:
    def __init__(self, path: Path, *, gpu: int | None, threads: int | None, native: bool) -> None:
        if gpu is not None and not cuda_provider_installed():
            raise DeviceError(
                "This ONNX Runtime has no CUDA provider. Replace onnxruntime with onnxruntime-gpu, "
                "give a TensorRT plan, or use the CPU."
            )
        native = native and gpu is None
        try:
            self.session = open_session(path.read_bytes(), native=native, threads=threads, gpu=gpu)
        except Exception as error:
            if gpu is not None and "cuda" in str(error).lower():
                raise _no_cuda(gpu) from error
            raise ModelError(
                f"'{path}' is not an ONNX model, or is damaged. Give a file from mtu-export."
            ) from error
        if gpu is not None and _CUDA not in self.session.get_providers():
            raise _no_cuda(gpu)
        self.info = ModelInfo.from_metadata(self.session.get_modelmeta().custom_metadata_map, path)
        self.gpu = gpu
        self.place = ("cpu", 0) if gpu is None else ("cuda", gpu)
        self.computes_in_fp16 = gpu is not None and self.info.precision == "fp16"
        self._native_layers = native and bool(library().mtu_has_avx2())
        operators = (
            "native operators" if self._native_layers else "native matching" if native else "stock"
        )
        self.description = f"ONNX Runtime, {'CPU, ' + operators if gpu is None else f'GPU {gpu}'}"
        self._reserved = 0

    def describe(self, frame: Any, cuda_stream: int | None) -> Frame:
        if hasattr(frame, "__cuda_array_interface__"):
            raise FrameError("The frame is on a GPU. Copy it to the host, or use a TensorRT plan.")
        return host_frame(frame)

    def open(self, form: FrameForm) -> "_OnnxStream":
        if self.place[0] == "cpu":
            self._check_memory(form)
        with _running():
            return _OnnxStream(self, form)

    def gpu_memory(self) -> None:
        return None

    def close(self) -> None:
        del self.session

    def _check_memory(self, form: FrameForm) -> None:
        pixels, channels = form.padded[0] * form.padded[1], self.info.channels
        working = pixels * channels * (18 if self._native_layers else 48)
        own = pixels * (12 * (SLOTS + 2) + 5 * channels)
        needed, free = own + max(working - self._reserved, 0), free_memory()
        if free is not None and needed > free:
            raise DeviceError(
                f"{form.width}x{form.height} frames need about {needed / 1e9:.1f} GB of memory, "
                "and "
                f"{max(free, 0) / 1e9:.1f} GB is free. Scale the frames down, or free some memory."
            )
        self._reserved = max(self._reserved, working)  # ONNX Runtime keeps it for the next stream


def _no_cuda(gpu: int) -> DeviceError:
    return DeviceError(
        f"ONNX Runtime cannot use GPU {gpu}. Check the driver, and install the CUDA and cuDNN "
        "that onnxruntime-gpu needs, or use the CPU."
    )


class _OnnxStream:
    def __init__(self, backend: OnnxBackend, form: FrameForm) -> None:
        self._session, self._place, self._form = backend.session, backend.place, form
        self._pairs = backend.info.state_pairs
        self._output_names = [output.name for output in self._session.get_outputs()]
        self._on_cpu = self._place[0] == "cpu"
        self._planes = [np.zeros((1, 3, *form.padded), np.float32) for _ in range(SLOTS)]
        self._slots = [self._value(planes) for planes in self._planes]
        states = [state for state in self._session.get_inputs() if state.name in self._pairs]
        self._outputs = {self._pairs[state.name]: self._blank(state) for state in states}
        # See Note [Where the state lives].
        self._spares = {
            name: value if name == _IN_PLACE_STATE else self._blank(state)
            for state, (name, value) in zip(states, self._outputs.items(), strict=True)
        }

    def store(self, slot: int, frame: Frame, *, thumbnail: bool) -> np.ndarray | None:
        planes = self._planes[slot if self._on_cpu else 0]
        to_planes(frame, planes)
        if not self._on_cpu:
            with _running():
                self._slots[slot].update_inplace(planes)
        return thumbnail_of(frame) if thumbnail else None

    def step(self, window: Sequence[int], *, first: bool) -> Pending:
        with _running():
            binding = self._session.io_binding()
            for name, slot in zip(FRAME_INPUTS, window, strict=True):
                binding.bind_ortvalue_input(name, self._slots[slot])
            flag = np.array([first], np.int32)
            binding.bind_cpu_input(FIRST, flag)
            for name, source in self._pairs.items():
                binding.bind_ortvalue_input(name, self._outputs[source])
            for name in self._output_names:
                if name in self._spares:
                    binding.bind_ortvalue_output(name, self._spares[name])
                else:
                    binding.bind_output(name, *self._place)
            self._session.run_with_iobinding(binding)
            values = binding.get_outputs()
            binding.clear_binding_inputs()  # the outputs keep the binding alive
            written = dict(zip(self._output_names, values, strict=True)) | self._spares
            self._spares = {name: self._outputs[name] for name in self._spares}
            self._outputs = written
            planes = self.read(RESTORED)
        if planes.shape != self._planes[0].shape or planes.dtype != np.float32:
            raise ModelError(f"The model's output is not a frame. {EXPORT_AGAIN}")
        restored = from_planes(planes, self._form)
        return lambda: restored

    def read(self, output: str) -> np.ndarray:
        return np.asarray(self._outputs[output].numpy())

    def close(self) -> None:
        self._outputs, self._spares, self._slots, self._planes = {}, {}, [], []

    def _blank(self, state: Any) -> onnxruntime.OrtValue:
        dtype = np.float16 if state.type == "tensor(float16)" else np.float32
        return self._value(np.zeros(resolved_shape(state.shape, self._form.padded), dtype))

    def _value(self, array: np.ndarray) -> onnxruntime.OrtValue:
        return onnxruntime.OrtValue.ortvalue_from_numpy(array, *self._place)
