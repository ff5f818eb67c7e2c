"""An array of any library, on the host or on a GPU, as an address with a shape and strides."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core.errors import FrameError

DLPACK_CUDA, DLPACK_CUDA_MANAGED = 2, 13


@dataclass(frozen=True)
class Samples:
    address: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]  # in bytes
    dtype: np.dtype
    owner: Any  # keeps the memory alive
    cuda_stream: int | None = None  # the stream on which samples on a GPU become ready

    @property
    def is_dense(self) -> bool:
        wanted = dense_strides(self.shape, self.dtype)
        return all(
            n == 1 or a == b for n, a, b in zip(self.shape, self.strides, wanted, strict=True)
        )

    def view(self, offset: int, shape: tuple[int, ...], strides: tuple[int, ...]) -> "Samples":
        """Part of the same memory, which starts `offset` bytes on."""
        return replace(self, address=self.address + offset, shape=shape, strides=strides)


def dense_strides(shape: tuple[int, ...], dtype: np.dtype) -> tuple[int, ...]:
    return tuple(math.prod(shape[axis + 1 :]) * dtype.itemsize for axis in range(len(shape)))


def is_on_gpu(given: Any) -> bool:
    if hasattr(given, "__cuda_array_interface__"):
        return True
    return hasattr(given, "__dlpack_device__") and given.__dlpack_device__()[0] in (
        DLPACK_CUDA,
        DLPACK_CUDA_MANAGED,
    )


def host_samples(given: Any) -> Samples:
    if is_on_gpu(given):
        raise FrameError("The frame is on a GPU. Copy it to the host, or use a TensorRT plan.")
    has_only_dlpack = hasattr(given, "__dlpack__") and not hasattr(given, "__array__")
    try:
        array = np.require(np.from_dlpack(given) if has_only_dlpack else given, requirements="A")
    except (TypeError, ValueError, RuntimeError, BufferError):
        raise FrameError(f"The frame is a {type(given).__name__}. Give a NumPy array.") from None
    return Samples(array.ctypes.data, array.shape, array.strides, array.dtype, array)
