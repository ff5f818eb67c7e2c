"""The CUDA driver, with its failures as DeviceError and its resources freed in one place."""

import ctypes
import importlib
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, Self

import numpy as np

from .._core.errors import DeviceError
from .probe import install_advice

LEGACY_STREAM = 1  # CUDA's handle for the default stream


@cache
def cuda() -> Any:
    try:
        return importlib.import_module("cuda.bindings.driver")
    except ImportError:
        raise DeviceError(f"cuda-bindings is not installed. {install_advice()}") from None


def call(function: str, *arguments: Any) -> Any:
    status, *results = getattr(cuda(), function)(*arguments)
    if status == cuda().CUresult.CUDA_ERROR_OUT_OF_MEMORY:
        raise out_of_memory()
    if status != cuda().CUresult.CUDA_SUCCESS:
        raise DeviceError(
            f"{function} failed with {status.name}. Check the GPU with nvidia-smi, and start the "
            "program again."
        )
    return results[0] if results else None


def out_of_memory() -> DeviceError:
    return DeviceError("The GPU is out of memory. Use smaller frames, fewer sessions, or FP16.")


def compute_capability(gpu: int) -> int:
    """86 for sm_86."""
    attributes, device = cuda().CUdevice_attribute, call("cuDeviceGet", gpu)
    major, minor = (
        int(call("cuDeviceGetAttribute", attribute, device))
        for attribute in (
            attributes.CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR,
            attributes.CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR,
        )
    )
    return 10 * major + minor


def gpu_identity(gpu: int) -> tuple[bytes, int, int]:
    """Its model, architecture and driver: what code compiled for it depends on."""
    name = call("cuDeviceGetName", 256, call("cuDeviceGet", gpu)).partition(b"\0")[0]
    return name, compute_capability(gpu), call("cuDriverGetVersion")


class Resources:
    """A hold on a GPU's primary context, which PyTorch uses too, and what was made in it."""

    def __init__(self, gpu: int) -> None:
        self._device = call("cuDeviceGet", gpu)
        self._context = call("cuDevicePrimaryCtxRetain", self._device)
        self._undo: list[Callable[[], Any]] = []
        self._open, self._process = True, os.getpid()
        self.bytes = 0

    @contextmanager
    def current(self) -> Iterator[None]:
        call("cuCtxPushCurrent", self._context)
        try:
            yield
        finally:
            cuda().cuCtxPopCurrent()

    def on_close(self, action: Callable[[], Any]) -> None:
        """Actions run newest first."""
        self._undo.append(action)

    def own(self, handle: Any, destroyer: str) -> Any:
        self.on_close(lambda: call(destroyer, handle))
        return handle

    def memory(self, size: int) -> int:
        """An address, which the driver aligns to 256 bytes."""
        address = int(self.own(call("cuMemAlloc", max(size, 1)), "cuMemFree"))
        self.bytes += size
        return address

    def pinned(self, size: int) -> np.ndarray:
        address = int(self.own(call("cuMemHostAlloc", size, 0), "cuMemFreeHost"))
        return np.ctypeslib.as_array((ctypes.c_uint8 * size).from_address(address))

    def stream(self) -> int:
        flags = cuda().CUstream_flags.CU_STREAM_NON_BLOCKING
        return int(self.own(call("cuStreamCreate", flags), "cuStreamDestroy"))

    def event(self) -> Any:
        flags = cuda().CUevent_flags.CU_EVENT_DISABLE_TIMING
        return self.own(call("cuEventCreate", flags), "cuEventDestroy")

    def close(self) -> None:
        if not self._open or self._process != os.getpid():  # CUDA does not survive a fork
            return
        self._open = False
        # After a fault every call fails, and all the rest must still be released.
        with suppress(DeviceError), self.current():
            while self._undo:
                with suppress(DeviceError):
                    self._undo.pop()()
        self.bytes = 0
        cuda().cuDevicePrimaryCtxRelease(self._device)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def record(event: Any, stream: int) -> None:
    call("cuEventRecord", event, stream)


def wait(stream: int, event: Any) -> None:
    call("cuStreamWaitEvent", stream, event, 0)
