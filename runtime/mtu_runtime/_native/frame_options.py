"""A session's options for its frames: their layout, and the scale and strength of the change."""

import math
from dataclasses import dataclass
from numbers import Real

from .._core.errors import MtuError
from .declarations import RawFrameOptions
from .library import check, library

LAYOUTS = ("rgb", "bgr", "rgba", "bgra")


@dataclass(frozen=True)
class FrameOptions:
    """The constructor refuses a bad value."""

    layout: str = "rgb"
    scale: float = 1.0
    strength: float = 1.0

    def __post_init__(self) -> None:
        if self.layout not in LAYOUTS:
            raise MtuError(f"layout is {self.layout!r}. Give one of {', '.join(LAYOUTS)}.")
        for name, value in (("scale", self.scale), ("strength", self.strength)):
            alone = RawFrameOptions(1, 1)
            setattr(alone, name, float(value) if isinstance(value, Real) else math.nan)
            try:
                check(library().mtu_check_frame_options(alone))
            except MtuError as error:
                raise MtuError(str(error).replace(" nan.", f" {value!r}.")) from None

    @property
    def channels(self) -> int:
        return len(self.layout)

    def small_side(self, side: int) -> int:
        """The length of a frame's side once it is scaled."""
        return int(library().mtu_small_side(int(side), float(self.scale)))
