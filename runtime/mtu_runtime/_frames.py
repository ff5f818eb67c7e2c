"""A caller's frame: checked once, then described to the native code without a copy."""

import ctypes
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._errors import FrameError
from ._format import CELL
from ._native import library

LONGEST_SIDE = 8192
_SAMPLE_TYPES = (np.dtype(np.uint8), np.dtype(np.uint16), np.dtype(np.float32))


class RawFrame(ctypes.Structure):
    """Frame in plugins/cuda/frame.h."""

    _fields_ = (
        ("data", ctypes.c_void_p),
        ("strides", ctypes.c_longlong * 3),
        ("width", ctypes.c_int),
        ("height", ctypes.c_int),
        ("sample_bytes", ctypes.c_int),
    )


@dataclass(frozen=True)
class FrameForm:
    """What all the frames of a stream share."""

    height: int
    width: int
    dtype: np.dtype
    on_gpu: bool = False

    @classmethod
    def checked(
        cls, shape: tuple[int, ...], dtype: np.dtype, *, on_gpu: bool = False
    ) -> "FrameForm":
        if len(shape) != 3 or shape[2] != 3:
            raise FrameError(f"The frame's shape is {shape}. Give height × width × 3 RGB samples.")
        if dtype not in _SAMPLE_TYPES:
            raise FrameError(
                f"The frame's type is {dtype}. Give uint8, uint16, or float32 in [0, 1]."
            )
        check_size(shape[1], shape[0])
        return cls(shape[0], shape[1], dtype, on_gpu)

    def __str__(self) -> str:
        return f"{self.width}x{self.height} {self.dtype}" + " on the GPU" * self.on_gpu

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.height, self.width, 3

    @property
    def bytes(self) -> int:
        return self.height * self.width * 3 * self.dtype.itemsize

    @property
    def padded(self) -> tuple[int, int]:
        """The height and width that the model sees."""
        return padded_side(self.height), padded_side(self.width)

    def at(self, address: int, strides: tuple[int, ...] | None = None) -> RawFrame:
        size = self.dtype.itemsize
        strides = strides or (self.width * 3 * size, 3 * size, size)
        return RawFrame(address, tuple(strides), self.width, self.height, size)


@dataclass(frozen=True)
class Frame:
    form: FrameForm
    raw: RawFrame
    owner: Any  # keeps the memory alive
    cuda_stream: int | None = None  # on which a GPU frame becomes ready


def padded_side(side: int) -> int:
    return side + -side % CELL


def check_size(width: int, height: int) -> None:
    if not (1 <= width <= LONGEST_SIDE and 1 <= height <= LONGEST_SIDE):
        raise FrameError(
            f"The frame size is {width}x{height}. Each side must be from 1 to {LONGEST_SIDE} "
            "pixels; scale or crop the frames."
        )


def host_frame(given: Any) -> Frame:
    try:
        array = np.require(given, requirements="A")
    except (TypeError, ValueError, RuntimeError):
        raise FrameError(f"The frame is a {type(given).__name__}. Give a NumPy array.") from None
    form = FrameForm.checked(array.shape, array.dtype)
    raw = form.at(array.ctypes.data, array.strides)
    if not library().mtu_has_plausible_values(ctypes.byref(raw)):
        raise implausible_values()
    return Frame(form, raw, array)


def implausible_values() -> FrameError:
    return FrameError("The frame holds NaN, or values far outside [0, 1]. Mend or rescale it.")


def to_planes(frame: Frame, planes: np.ndarray) -> None:
    library().mtu_frame_to_planes(ctypes.byref(frame.raw), planes.ctypes)


def from_planes(planes: np.ndarray, form: FrameForm) -> np.ndarray:
    pixels = np.empty(form.shape, form.dtype)
    library().mtu_planes_to_frame(planes.ctypes, ctypes.byref(form.at(pixels.ctypes.data)))
    return pixels
