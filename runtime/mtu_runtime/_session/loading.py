"""From a model file and the caller's options to a back end."""

from pathlib import Path

from .._core.errors import DeviceError, ModelError, MtuError
from .._core.files import require_model_file
from .._native.backend import Backend
from .._onnx.backend import OnnxBackend, cuda_provider_installed

DEVICES = ("auto", "cpu", "cuda", "tensorrt")
MOST_THREADS = 1024
_PLAN_SUFFIXES = {".plan", ".engine", ".trt"}
_LARGEST_MODEL = 2**31  # bytes; ONNX's own limit


def is_plan(path: Path) -> bool:
    return path.suffix.lower() in _PLAN_SUFFIXES


def load_backend(
    path: Path, *, device: str, gpu: int, threads: int | None, native: bool, allow_host_code: bool
) -> Backend:
    if device not in DEVICES:
        raise MtuError(f"device is {device!r}. Give one of {', '.join(DEVICES)}.")
    if threads is not None and not (isinstance(threads, int) and 1 <= threads <= MOST_THREADS):
        raise MtuError(f"threads is {threads!r}. Give a number from 1 to {MOST_THREADS}.")
    if not isinstance(gpu, int) or gpu < 0:
        raise MtuError(f"gpu is {gpu!r}. Give a GPU's number, from 0.")
    beside = path.with_suffix(".onnx") if is_plan(path) else None
    if beside and beside.exists() and not path.exists():
        raise ModelError(
            f"There is no plan '{path}'. Build it with mtu-export where TensorRT is installed, "
            f"or use '{beside}'."
        )
    require_model_file(path, "model")
    if path.stat().st_size > _LARGEST_MODEL:
        raise ModelError(f"'{path}' is over 2 GB, so it is no model. Give a file from mtu-export.")
    if beside:
        if device == "cpu":
            raise DeviceError(f"'{path}' is a TensorRT plan, which needs a GPU. Use its ONNX file.")
        from .._tensorrt.backend import PlanBackend

        return PlanBackend(path, gpu=gpu, allow_host_code=allow_host_code)
    if device == "tensorrt":
        from .._plan_building.building_backend import BuildingBackend

        return BuildingBackend(path, gpu=gpu, threads=threads)
    if device == "auto" and cuda_provider_installed():
        try:
            return OnnxBackend(path, gpu=gpu, threads=threads, native=native)
        except DeviceError:
            device = "cpu"
    return OnnxBackend(path, gpu=gpu if device == "cuda" else None, threads=threads, native=native)
