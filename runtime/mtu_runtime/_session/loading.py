"""From a model file and the caller's options to a back end."""

import warnings
from contextlib import suppress
from pathlib import Path

from mtu_weights import shipped_model

from .._core.errors import DeviceError, ModelError, MtuError
from .._core.files import is_plan, onnx_file_of, require_loadable_model
from .._native.backend import Backend
from .._onnx.backend import OnnxBackend, cuda_provider_installed
from .._onnx.webgpu import WebGpuBackend

DEVICES = ("auto", "cpu", "cuda", "tensorrt", "webgpu")
MOST_THREADS = 1024


def model_with(stacks: int, model: object) -> Path:
    """The shipped model with that many stacks."""
    if model is not None:
        raise MtuError("stacks chooses a shipped model. Give either it or a model, not both.")
    try:
        return shipped_model(stacks)
    except ValueError as error:
        raise MtuError(str(error)) from None


def load_backend(
    path: Path, *, device: str, gpu: int, threads: int | None, native: bool, allow_host_code: bool
) -> Backend:
    if device not in DEVICES:
        raise MtuError(f"device is {device!r}. Give one of {', '.join(DEVICES)}.")
    if threads is not None and not (isinstance(threads, int) and 1 <= threads <= MOST_THREADS):
        raise MtuError(f"threads is {threads!r}. Give a number from 1 to {MOST_THREADS}.")
    if not isinstance(gpu, int) or gpu < 0:
        raise MtuError(f"gpu is {gpu!r}. Give a GPU's number, from 0.")
    if is_plan(path):
        if onnx_file_of(path).exists() and not path.exists():
            raise ModelError(
                f"There is no plan '{path}'. Build it with mtu-export where TensorRT is installed, "
                f"or use '{onnx_file_of(path)}'."
            )
        require_loadable_model(path)
        if device in ("cpu", "webgpu"):
            needed = "a GPU" if device == "cpu" else "TensorRT"
            raise DeviceError(
                f"'{path}' is a TensorRT plan, which needs {needed}. Use its ONNX file."
            )
        from .._tensorrt.backend import PlanBackend

        return PlanBackend(path, gpu=gpu, allow_host_code=allow_host_code)
    require_loadable_model(path)
    if device == "tensorrt":
        from .._plan_building.building_backend import BuildingBackend

        return BuildingBackend(path, gpu=gpu, threads=threads)
    backend = _onnx_backend(path, device, gpu, threads, native)
    if backend.notice:
        warnings.warn(backend.notice, stacklevel=3)
    return backend


def _onnx_backend(
    path: Path, device: str, gpu: int, threads: int | None, native: bool
) -> OnnxBackend | WebGpuBackend:
    if device == "webgpu":
        return WebGpuBackend(path, gpu=gpu, threads=threads)
    if device == "auto" and cuda_provider_installed():
        with suppress(DeviceError):
            return OnnxBackend(path, gpu=gpu, threads=threads, native=native)
    return OnnxBackend(path, gpu=gpu if device == "cuda" else None, threads=threads, native=native)
