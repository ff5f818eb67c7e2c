"""Frames that stay on the GPU, given and returned through __cuda_array_interface__."""

import weakref
from collections import deque
from typing import Any

import numpy as np

from .._core.errors import DeviceError, FrameError
from .._native.frames import Frame, FrameForm
from .driver import LEGACY_STREAM, Resources, call, cuda, record, wait


def device_frame(given: Any, cuda_stream: int | None, gpu: int) -> Frame:
    interface = given.__cuda_array_interface__
    form = FrameForm.checked(tuple(interface["shape"]), np.dtype(interface["typestr"]), on_gpu=True)
    address, strides = int(interface["data"][0]), interface.get("strides")
    if interface.get("mask") or any(n % form.dtype.itemsize for n in (address, *(strides or ()))):
        raise FrameError("The frame is masked or misaligned. Make a contiguous copy of it.")
    try:
        home = call(
            "cuPointerGetAttribute",
            cuda().CUpointer_attribute.CU_POINTER_ATTRIBUTE_DEVICE_ORDINAL,
            address,
        )
    except DeviceError:
        raise FrameError("The frame's address is not GPU memory. Keep its array alive.") from None
    if home != gpu:
        raise FrameError(
            f"The frame is on GPU {home}, and the engine on GPU {gpu}. Pass gpu={home}."
        )
    stream = interface.get("stream") if cuda_stream is None else cuda_stream
    return Frame(form, form.at(address, strides), given, stream or LEGACY_STREAM)


class DeviceFrame:
    """A restored frame on the GPU, for torch.as_tensor or cupy.asarray. It is valid while held."""

    def __init__(self, pool: "FramePool", address: int, stream: int) -> None:
        self._pool = pool
        self.shape, self.dtype = pool.form.shape, pool.form.dtype
        self.__cuda_array_interface__ = {
            "version": 3,
            "shape": self.shape,
            "typestr": self.dtype.str,
            "data": (address, False),
            "strides": None,
            "stream": stream,
        }


class FramePool:
    """The buffers of restored frames. The pool lasts until the caller has dropped every frame."""

    def __init__(self, form: FrameForm, gpu: int) -> None:
        self.form = form
        self.resources = resources = Resources(gpu)
        weakref.finalize(self, resources.close)
        self._free: deque[tuple[int, int]] = deque()
        self._released = resources.event()

    def take(self, writer: int, reader: int) -> tuple[int, DeviceFrame]:
        """A buffer that the stream `writer` may fill, and the frame that shows it to `reader`."""
        if self._free:
            address, last_reader = self._free.popleft()
            record(self._released, last_reader)  # work queued there may still read it
            wait(writer, self._released)
        else:
            address = self.resources.memory(self.form.bytes)
        frame = DeviceFrame(self, address, reader)
        weakref.finalize(frame, self._free.append, (address, reader))
        return address, frame
