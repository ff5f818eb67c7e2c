"""A caller's frame: checked once, then described to the native code without a copy."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._core.errors import FrameError
from .declarations import RawFrame
from .frame_options import FrameOptions
from .library import library
from .model_format import CELL

LONGEST_SIDE = 8192
_SAMPLE_TYPES = (np.dtype(np.uint8), np.dtype(np.uint16), np.dtype(np.float32))


@dataclass(frozen=True)
class FrameForm:
    """What all the frames of a stream share."""

    height: int
    width: int
    dtype: np.dtype
    on_gpu: bool = False
    frame_options: FrameOptions = field(default_factory=FrameOptions)

    @classmethod
    def checked(
        cls, shape: tuple[int, ...], dtype: np.dtype, *, on_gpu: bool = False
    ) -> "FrameForm":
        if len(shape) != 3 or shape[2] not in (3, 4):
            raise FrameError(
                f"The frame's shape is {shape}. Give height × width × 3 samples, or × 4 with alpha."
            )
        if dtype not in _SAMPLE_TYPES:
            raise FrameError(
                f"The frame's type is {dtype}. Give uint8, uint16, or float32 in [0, 1]."
            )
        check_size(shape[1], shape[0])
        return cls(shape[0], shape[1], dtype, on_gpu, FrameOptions("rgba"[: shape[2]]))

    def __str__(self) -> str:
        text = f"{self.width}x{self.height} {self.dtype}"
        return f"{text} on the GPU" if self.on_gpu else text

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.height, self.width, self.frame_options.channels

    @property
    def bytes(self) -> int:
        return self.height * self.width * self.frame_options.channels * self.dtype.itemsize

    @property
    def small(self) -> tuple[int, int]:
        """The height and width once the frame is scaled."""
        return self.frame_options.small_side(self.height), self.frame_options.small_side(self.width)

    @property
    def padded(self) -> tuple[int, int]:
        """The height and width that the model sees."""
        height, width = self.small
        return padded_side(height), padded_side(width)

    def at(self, address: int, strides: tuple[int, ...] | None = None) -> RawFrame:
        """Describe a frame of this form at an address. Without `strides` it has no gaps."""
        size, channels = self.dtype.itemsize, self.frame_options.channels
        strides = strides or (self.width * channels * size, channels * size, size)
        blue_first = self.frame_options.layout.startswith("b")
        return RawFrame(
            address, tuple(strides), self.width, self.height, size, channels, blue_first
        )


@dataclass(frozen=True)
class Frame:
    form: FrameForm
    raw: RawFrame
    owner: Any  # keeps the memory alive
    cuda_stream: int | None = None  # the stream on which a frame on the GPU becomes ready

    def with_options(self, frame_options: FrameOptions) -> "Frame":
        """The frame, as a session with these options sees it."""
        if frame_options.channels != self.form.frame_options.channels:
            fitting = self.form.frame_options.layout
            raise FrameError(
                f"The frame's shape is {self.form.shape}, and the session's layout is "
                f"'{frame_options.layout}'. Give {frame_options.channels} channels, or make the "
                f"session with layout='{fitting}' or 'bgr{fitting[3:]}'."
            )
        form = replace(self.form, frame_options=frame_options)
        return replace(self, form=form, raw=form.at(self.raw.data, tuple(self.raw.strides)))


def padded_side(side: int) -> int:
    return side + -side % CELL


def check_size(width: int, height: int) -> None:
    if not (1 <= width <= LONGEST_SIDE and 1 <= height <= LONGEST_SIDE):
        raise FrameError(
            f"The frame size is {width}x{height}. Each side must be from 1 to {LONGEST_SIDE} "
            "pixels; scale or crop the frames."
        )


def refuse_video_frame(given: Any, layout: str) -> None:
    """Tell a caller who gives one of PyAV's frames how to get an array from it."""
    if hasattr(given, "to_ndarray"):
        pixel_format = layout if len(layout) == 4 else f"{layout}24"
        raise FrameError(
            f"The frame is a {type(given).__name__}. Give its samples, with "
            f'frame.to_ndarray(format="{pixel_format}").'
        )


def host_frame(given: Any) -> Frame:
    try:
        array = np.require(given, requirements="A")
    except (TypeError, ValueError, RuntimeError):
        raise FrameError(f"The frame is a {type(given).__name__}. Give a NumPy array.") from None
    form = FrameForm.checked(array.shape, array.dtype)
    raw = form.at(array.ctypes.data, array.strides)
    if not library().mtu_has_plausible_values(raw):
        raise implausible_values()
    return Frame(form, raw, array)


def implausible_values() -> FrameError:
    return FrameError("The frame holds NaN, or values far outside [0, 1]. Mend or rescale it.")
