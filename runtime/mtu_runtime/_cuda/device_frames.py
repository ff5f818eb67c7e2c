"""Frames that stay on the GPU, given and returned by __cuda_array_interface__ or by DLPack."""

import weakref
from collections import deque
from typing import Any

import numpy as np

from .._core.errors import DeviceError, FrameError
from .._native.frames import FrameForm
from .._native.samples import DLPACK_CUDA, Samples, dense_strides
from .dlpack import capsule_of, dlpack_samples
from .driver import LEGACY_STREAM, Resources, call, cuda, record, wait

_NO_STREAM = -1  # DLPack's way to ask for no waiting


def device_samples(given: Any, cuda_stream: int | None, gpu: int) -> Samples:
    if hasattr(given, "__cuda_array_interface__"):
        samples = _interface_samples(given, cuda_stream)
    else:
        samples = dlpack_samples(given, cuda_stream or LEGACY_STREAM)
    if any(n % samples.dtype.itemsize for n in (samples.address, *samples.strides)):
        raise FrameError("The frame is misaligned. Make a contiguous copy of it.")
    try:
        home = call(
            "cuPointerGetAttribute",
            cuda().CUpointer_attribute.CU_POINTER_ATTRIBUTE_DEVICE_ORDINAL,
            samples.address,
        )
    except DeviceError:
        raise FrameError("The frame's address is not GPU memory. Keep its array alive.") from None
    if home != gpu:
        raise FrameError(
            f"The frame is on GPU {home}, and the engine on GPU {gpu}. Pass gpu={home}."
        )
    return samples


def _interface_samples(given: Any, cuda_stream: int | None) -> Samples:
    interface = given.__cuda_array_interface__
    if interface.get("mask"):
        raise FrameError("The frame is masked. Make a contiguous copy of it.")
    shape, dtype = tuple(interface["shape"]), np.dtype(interface["typestr"])
    strides = tuple(interface.get("strides") or dense_strides(shape, dtype))
    stream = interface.get("stream") if cuda_stream is None else cuda_stream
    return Samples(int(interface["data"][0]), shape, strides, dtype, given, stream or LEGACY_STREAM)


class _Lease:
    """One of a pool's buffers, which goes back to it when nothing refers to this any more."""

    def __init__(self, pool: "FramePool", stream: int) -> None:
        self.pool, self.stream = pool, stream  # the frame is ready on this stream
        self.readers = {stream}


class DeviceFrame:
    """A restored frame on the GPU, for torch.as_tensor, cupy.asarray or any from_dlpack.

    It is valid while it, or an array made from it, is held.
    """

    def __init__(self, lease: _Lease, address: int, shape: tuple[int, ...]) -> None:
        self._lease, self._address = lease, address
        self.shape, self.dtype = shape, lease.pool.form.dtype
        self.__cuda_array_interface__ = {
            "version": 3,
            "shape": self.shape,
            "typestr": self.dtype.str,
            "data": (address, False),
            "strides": None,
            "stream": lease.stream,
        }

    def part(self, start: int, shape: tuple[int, ...]) -> "DeviceFrame":
        """The samples from number `start` on, in another shape."""
        return DeviceFrame(self._lease, self._address + start * self.dtype.itemsize, shape)

    def __dlpack_device__(self) -> tuple[int, int]:
        return DLPACK_CUDA, self._lease.pool.gpu

    def __dlpack__(
        self,
        *,
        stream: int | None = None,
        max_version: tuple[int, int] | None = None,  # every reader takes the unversioned capsule
        dl_device: tuple[int, int] | None = None,
        copy: bool | None = None,
    ) -> Any:
        if copy or tuple(dl_device or self.__dlpack_device__()) != self.__dlpack_device__():
            raise BufferError("The frame is shared only as it lies. Copy it after from_dlpack.")
        lease, reader = self._lease, stream or LEGACY_STREAM
        if reader not in (_NO_STREAM, lease.stream):
            with Resources(lease.pool.gpu) as resources, resources.current():
                ready = resources.event()
                record(ready, lease.stream)
                wait(reader, ready)
            lease.readers.add(reader)
        return capsule_of(self._address, self.shape, self.dtype, lease.pool.gpu, lease)


class FramePool:
    """The buffers of restored frames. The pool lasts until the caller has dropped every frame."""

    def __init__(self, form: FrameForm, gpu: int) -> None:
        self.form, self.gpu = form, gpu
        self.resources = resources = Resources(gpu)
        weakref.finalize(self, resources.close)
        self._free: deque[tuple[int, set[int]]] = deque()
        self._released = resources.event()

    def take(self, writer: int, reader: int) -> tuple[int, DeviceFrame]:
        """A buffer that the stream `writer` may fill, and the frame that shows it to `reader`."""
        if self._free:
            address, last_readers = self._free.popleft()
            for last_reader in last_readers:
                record(self._released, last_reader)  # work queued there may still read it
                wait(writer, self._released)
        else:
            address = self.resources.memory(self.form.bytes)
        lease = _Lease(self, reader)
        weakref.finalize(lease, self._free.append, (address, lease.readers))
        return address, DeviceFrame(lease, address, self.form.shape)
