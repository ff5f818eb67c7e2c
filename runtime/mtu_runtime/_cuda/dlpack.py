"""DLPack's capsules, for arrays on a GPU. On the host, NumPy reads and writes them."""

import ctypes
from ctypes import POINTER, c_char_p, c_int32, c_int64, c_uint8, c_uint16, c_uint64, c_void_p
from typing import Any

import numpy as np

from .._core.errors import FrameError
from .._native.samples import DLPACK_CUDA, Samples, dense_strides

_KINDS = {0: "int", 1: "uint", 2: "float"}


class _Tensor(ctypes.Structure):
    """DLTensor, with which a capsule's DLManagedTensor begins."""

    _fields_ = (
        ("data", c_void_p),
        ("device_type", c_int32),
        ("device_id", c_int32),
        ("ndim", c_int32),
        ("code", c_uint8),
        ("bits", c_uint8),
        ("lanes", c_uint16),
        ("shape", POINTER(c_int64)),
        ("strides", POINTER(c_int64)),  # in samples; null means no gaps
        ("byte_offset", c_uint64),
    )


_pointer_in = ctypes.PYFUNCTYPE(c_void_p, ctypes.py_object, c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def _tensor_in(capsule: Any) -> _Tensor:
    return _Tensor.from_address(_pointer_in(capsule, b"dltensor"))


def dlpack_samples(given: Any, cuda_stream: int) -> Samples:
    """The array's maker has that stream wait for it. The unused capsule frees it in the end."""
    try:
        capsule = given.__dlpack__(stream=cuda_stream)
        tensor = _tensor_in(capsule)
    except (TypeError, ValueError, RuntimeError, BufferError) as error:
        raise FrameError(f"The frame cannot be read by DLPack. It says: {error}") from None
    if tensor.code not in _KINDS or tensor.lanes != 1 or tensor.bits not in (8, 16, 32, 64):
        raise FrameError("The frame's type is unknown. Give uint8, uint16, or float32 in [0, 1].")
    dtype, shape = (
        np.dtype(f"{_KINDS[tensor.code]}{tensor.bits}"),
        tuple(tensor.shape[: tensor.ndim]),
    )
    strides = dense_strides(shape, dtype)
    if tensor.strides:
        strides = tuple(step * dtype.itemsize for step in tensor.strides[: tensor.ndim])
    address = (tensor.data or 0) + tensor.byte_offset
    return Samples(address, shape, strides, dtype, capsule, cuda_stream)


def capsule_of(address: int, shape: tuple[int, ...], dtype: np.dtype, gpu: int, owner: Any) -> Any:
    """A capsule for an array with no gaps, which keeps `owner` alive for as long as it is used.

    A deleter written in Python could be called with an exception pending, or after Python has
    ended. So NumPy makes the capsule, for one sample on the host, and we then point it at the GPU.
    """
    sample = (ctypes.c_char * dtype.itemsize)()
    vars(sample)["owner"] = owner
    capsule = np.ndarray(shape, dtype, memoryview(sample), strides=(0,) * len(shape)).__dlpack__()
    tensor = _tensor_in(capsule)
    tensor.data, tensor.device_type, tensor.device_id = address, DLPACK_CUDA, gpu
    if tensor.strides:
        for axis, stride in enumerate(dense_strides(shape, dtype)):
            tensor.strides[axis] = stride // dtype.itemsize
    return capsule
