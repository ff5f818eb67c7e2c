"""A caller's frame: checked once, then described to the native code without a copy."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._core.errors import FrameError
from .declarations import RawCoding, RawFrame, RawPixels
from .frame_options import MATRIX_BY_SIZE, RGB_LAYOUTS, small_side
from .model_format import CELL
from .samples import Samples, dense_strides, host_samples

LONGEST_SIDE = 8192
_SAMPLE_TYPES = (np.dtype(np.uint8), np.dtype(np.uint16), np.dtype(np.float32))


class Coding(NamedTuple):
    """How a picture's planes code its colours, as RawCoding has it."""

    matrix: int = MATRIX_BY_SIZE
    full_range: bool = False
    low_bits: int = 0
    shift_x: int = 0
    shift_y: int = 0
    centred: bool = False


@dataclass(frozen=True)
class FrameForm:
    """What all the frames of a stream share. The constructor refuses a bad type or size.

    The layout is one of RGB's, or a picture's: "gray", "yuv" for any three planes, or "nv12", whose
    results have their chroma interleaved.
    """

    height: int
    width: int
    dtype: np.dtype
    on_gpu: bool = False
    layout: str = "rgb"
    unused_bits: int = 0
    coding: Coding = field(default_factory=Coding)
    scale: float = 1.0
    keeps_grey: bool = False  # see Note [Grey stays grey]

    def __post_init__(self) -> None:
        if self.dtype not in _SAMPLE_TYPES:
            raise FrameError(
                f"The frame's type is {self.dtype}. Give uint8, uint16, or float32 in [0, 1]."
            )
        check_size(self.width, self.height)

    def __str__(self) -> str:
        words = [f"{self.width}x{self.height} {self.dtype}"]
        if self.is_picture:
            coding, bits = self.coding, 8 * self.dtype.itemsize
            subsampling = f"1 in {1 << coding.shift_x}x{1 << coding.shift_y}"
            details = [
                f"{bits - self.unused_bits - coding.low_bits} bits",
                f"matrix {coding.matrix}",
                "full range" if coding.full_range else "limited range",
                *([] if self.layout == "gray" else [f"chroma {subsampling}"]),
            ]
            words.append(f"{self.layout} ({', '.join(details)})")
        return " ".join(words + ["on the GPU"] * self.on_gpu)

    @property
    def is_picture(self) -> bool:
        return self.layout not in RGB_LAYOUTS

    @cached_property
    def plane_shapes(self) -> list[tuple[int, int, int]]:
        if not self.is_picture:
            return [(self.height, self.width, len(self.layout))]
        rows, columns = (
            -(-self.height >> self.coding.shift_y),
            -(-self.width >> self.coding.shift_x),
        )
        chroma = [] if self.layout == "gray" else [(rows, columns, 1)] * 2
        return [(self.height, self.width, 1), *chroma]

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The shape of a stream's results. A picture's is flat, with one plane after another."""
        shapes = self.plane_shapes
        return (sum(map(math.prod, shapes)),) if self.is_picture else shapes[0]

    @property
    def bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def padded(self) -> tuple[int, int]:
        """The height and width that the model sees."""
        height, width = (small_side(side, self.scale) for side in (self.height, self.width))
        return padded_side(height), padded_side(width)

    def at(self, address: int) -> RawPixels:
        """Describe a frame of this form that lies at an address with no gaps, as a result does."""
        places, size = [], self.dtype.itemsize
        for index, shape in enumerate(self.plane_shapes):
            is_paired = index > 0 and self.layout == "nv12"
            places.append((address, dense_strides((*shape[:2], shape[2] + is_paired), self.dtype)))
            address += size if is_paired else size * math.prod(shape)
        return self._raw(places)

    def over(self, planes: Sequence[Samples]) -> RawPixels:
        """Describe a frame of this form that lies in these planes."""
        return self._raw([(p.address, (*p.strides, self.dtype.itemsize)[:3]) for p in planes])

    def _raw(self, places: Sequence[tuple[int, tuple[int, ...]]]) -> RawPixels:
        size, blue_first = self.dtype.itemsize, self.layout.startswith("b")
        planes = tuple(
            RawFrame(address, strides, width, height, size, channels, blue_first, self.unused_bits)
            for (address, strides), (height, width, channels) in zip(
                places, self.plane_shapes, strict=True
            )
        )
        return RawPixels(planes, len(planes), RawCoding(*self.coding))


def _as_it_is(result: Any) -> Any:
    return result


class Frame:
    """`pack` turns a stream's result for this frame into what the caller gets."""

    def __init__(
        self, form: FrameForm, planes: Sequence[Samples], pack: Callable[[Any], Any] = _as_it_is
    ) -> None:
        self.form, self.planes, self.pack = form, planes, pack
        self.raw = form.over(planes)
        self.cuda_stream = planes[0].cuda_stream


def padded_side(side: int) -> int:
    return side + -side % CELL


def padded_to_cells(picture: np.ndarray) -> np.ndarray:
    """An H×W×C picture with its edges repeated, as a session pads it for the model."""
    padding = [(0, padded_side(side) - side) for side in picture.shape[:2]]
    return np.pad(picture, [*padding, (0, 0)], "edge")


def check_size(width: int, height: int) -> None:
    if not (1 <= width <= LONGEST_SIDE and 1 <= height <= LONGEST_SIDE):
        raise FrameError(
            f"The frame size is {width}x{height}. Each side must be from 1 to {LONGEST_SIDE} "
            "pixels; scale or crop the frames."
        )


def host_frame(rgb: np.ndarray, *, scale: float = 1.0) -> Frame:
    """A frame of RGB for our own checks, which see the network's result even on a grey one."""
    samples = host_samples(rgb)
    if samples.shape[2:] != (3,):
        raise FrameError(f"The frame's shape is {samples.shape}. Give height × width × 3 samples.")
    return Frame(
        FrameForm(samples.shape[0], samples.shape[1], samples.dtype, scale=scale), [samples]
    )
