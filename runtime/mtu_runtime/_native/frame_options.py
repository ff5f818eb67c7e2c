"""A session's options for its frames: what their samples mean, and the change to make to them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np

from .._core.errors import MtuError
from .library import check, library

RGB_LAYOUTS = ("rgb", "bgr", "rgba", "bgra")
YUV_LAYOUTS = ("i420", "nv12", "p010", "yuv")
LAYOUTS = (*RGB_LAYOUTS, "gray", *YUV_LAYOUTS)

# The numbers of ITU-T H.273, as in runtime/cpp/common/pictures/pixels.h.
PLANAR_RGB, MATRIX_BY_SIZE = 0, 2
_MATRICES = {"bt601": 6, "bt709": 1, "bt2020": 9}
_MATRIX_NUMBERS = (0, 1, 2, *range(4, 11))


@dataclass(frozen=True)
class FrameOptions:
    """The constructor refuses a bad value."""

    layout: str = "rgb"
    scale: float = 1.0
    strength: float = 1.0
    bits: int | None = None
    matrix: str | int | None = None
    full_range: bool | None = None

    def __post_init__(self) -> None:
        if self.layout not in LAYOUTS:
            raise MtuError(f"layout is {self.layout!r}. Give one of {', '.join(LAYOUTS)}.")
        _check_number(library().mtu_check_scale, self.scale)
        _check_number(library().mtu_check_strength, self.strength)
        if self.bits is not None and not (isinstance(self.bits, Integral) and 8 <= self.bits <= 16):
            raise MtuError(f"bits is {self.bits!r}. Give a number from 8 to 16.")
        if self.matrix not in (None, *_MATRICES, *_MATRIX_NUMBERS):
            raise MtuError(
                f"matrix is {self.matrix!r}. Give one of {', '.join(_MATRICES)}, or one of "
                "H.273's numbers up to 10."
            )
        if not isinstance(self.full_range, bool | np.bool_ | None):
            raise MtuError(f"full_range is {self.full_range!r}. Give True or False.")

    def matrix_or(self, tagged: int) -> int:
        """The chosen matrix, or else the tagged one. YUV that is tagged as RGB goes by its size."""
        chosen = _MATRICES[self.matrix] if isinstance(self.matrix, str) else self.matrix
        return int(tagged if chosen is None else chosen) or MATRIX_BY_SIZE

    def full_range_or(self, usual: bool) -> bool:
        return usual if self.full_range is None else bool(self.full_range)

    def small_side(self, side: int) -> int:
        """The length of a frame's side once it is scaled."""
        return small_side(side, self.scale)


def small_side(side: int, scale: float) -> int:
    return int(library().mtu_small_side(int(side), float(scale)))


def _check_number(native_check: Callable[[float], int], value: object) -> None:
    try:
        check(native_check(float(value) if isinstance(value, Real) else math.nan))
    except MtuError as error:
        raise MtuError(str(error).replace(" nan.", f" {value!r}.")) from None
