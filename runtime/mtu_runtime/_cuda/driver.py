"""The CUDA driver, with its failures as DeviceError and its resources freed in one place.

Note [Waiting]
By default the driver spins a core while a thread waits. The flag that changes this for streams
belongs to the primary context, which the host program shares, so it is left alone. A session waits
for each frame through an event that was made to block instead.
"""

import ctypes
import importlib
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import numpy as np

from .._core.errors import DeviceError
from .faults import gpu_is_taken, out_of_memory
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
    if status == cuda().CUresult.CUDA_ERROR_DEVICE_UNAVAILABLE:
        raise gpu_is_taken()
    if status != cuda().CUresult.CUDA_SUCCESS:
        raise DeviceError(
            f"{function} failed with {status.name}. Check the GPU with nvidia-smi, and start the "
            "program again."
        )
    return results[0] if results else None


def compute_capability(gpu: int) -> int:
    """The GPU's architecture as a number: 86 for sm_86."""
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
    """The GPU's model, architecture and driver, which code compiled for it depends on."""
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

    def make_current_for_good(self) -> None:
        """For a child process, which ends with its work and so need release nothing."""
        call("cuCtxPushCurrent", self._context)

    def on_close(self, action: Callable[[], Any]) -> None:
        """Have close() run this action. The newest runs first."""
        self._undo.append(action)

    def own(self, handle: Any, destroyer: str) -> Any:
        self.on_close(lambda: call(destroyer, handle))
        return handle

    def memory(self, size: int) -> int:
        """Allocate GPU memory. The driver aligns its address to 256 bytes."""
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
        """A thread that waits for this event sleeps. See Note [Waiting]."""
        kinds = cuda().CUevent_flags
        flags = int(kinds.CU_EVENT_DISABLE_TIMING) | int(kinds.CU_EVENT_BLOCKING_SYNC)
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

    def __enter__(self) -> "Resources":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def record(event: Any, stream: int) -> None:
    call("cuEventRecord", event, stream)


def wait(stream: int, event: Any) -> None:
    call("cuStreamWaitEvent", stream, event, 0)
