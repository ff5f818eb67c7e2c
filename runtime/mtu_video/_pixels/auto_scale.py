"""--scale auto: the scale at which a video's motion suits the model."""

from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

SAMPLED_PAIRS = 12  # These are enough when they are spread over the video.

# The model mends blur of up to about this many pixels a frame. Past it, a smaller frame gains more.
_MOST_MOTION = 24
_SCALES = tuple(Fraction(1, n) for n in (1, 2, 3, 4, 6, 8))
# A frame whose scaled side is shorter than this gives the model too little to work on.
_LEAST_SIDE = 120

_SEARCHED_SIDE = 120  # Frames are shrunk until their shorter side is about this long.
_BLOCK, _REACH = 20, 15  # in shrunk pixels
_FLAT = 0.01  # A block whose values, from 0 to 1, deviate less than this has no texture.
_POOR_MATCH = 0.35  # A match is poor if it leaves this share of the block's variance as error.


@dataclass(frozen=True)
class ScaleChoice:
    scale: Fraction
    motion: float | None  # in pixels a frame, or None if no motion could be followed

    def __str__(self) -> str:
        if self.motion is None:
            return f"Chose --scale {self.scale}, since no motion could be measured."
        return f"Chose --scale {self.scale} for motion of about {self.motion:.0f} pixels a frame."


def choose_scale(pairs: Iterable[tuple[np.ndarray, np.ndarray]]) -> ScaleChoice:
    """Choose from pairs of consecutive H×W×3 frames, of any type that a session takes.

    It holds one pair at a time. Cuts, flat pictures and repeated frames count for nothing.
    """
    motions, side = [], 0
    for earlier, later in pairs:
        side = min(earlier.shape[:2])
        if (motion := motion_between(earlier, later)) is not None:
            motions.append(motion)
    if not motions:
        return ScaleChoice(_SCALES[0], None)
    typical = float(np.mean(motions))  # A median would ignore the fast moments, which gain most.
    allowed = [scale for scale in _SCALES if scale == 1 or side * scale >= _LEAST_SIDE]
    scale = next((scale for scale in allowed if typical * scale <= _MOST_MOTION), allowed[-1])
    return ScaleChoice(scale, typical)


def motion_between(earlier: np.ndarray, later: np.ndarray) -> float | None:
    """The median motion of the picture's textured blocks, in pixels."""
    factor = max(round(min(earlier.shape[:2]) / _SEARCHED_SIDE), 1)
    first, second = _shrunk(earlier, factor), _shrunk(later, factor)
    rows, columns = (side // _BLOCK for side in first.shape)
    if not rows * columns or np.array_equal(first, second):
        return None
    height, width = rows * _BLOCK, columns * _BLOCK

    def by_block(values: np.ndarray) -> np.ndarray:
        strips = values.reshape(rows, _BLOCK, width).mean(1)
        return np.asarray(strips.reshape(-1, _BLOCK).mean(1))

    wanted = second[:height, :width]
    shifts = sliding_window_view(np.pad(first, _REACH, "edge"), (height, width))
    span = 2 * _REACH + 1
    errors = np.array([by_block(np.square(shifts[at] - wanted)) for at in np.ndindex(span, span)])
    distances = np.hypot(*(np.indices((span, span)).reshape(2, -1) - _REACH))
    # Along an edge many shifts match alike, and the shortest should win.
    best = (errors * (1 + 0.01 * distances[:, None])).argmin(0)
    variance = by_block(np.square(wanted)) - np.square(by_block(wanted))
    textured = variance > _FLAT**2
    matched = textured & (errors.min(0) < _POOR_MATCH * variance)
    if 3 * matched.sum() <= textured.sum():
        return None
    return float(factor * np.median(distances[best[matched]]))


def _shrunk(frame: np.ndarray, factor: int) -> np.ndarray:
    """The frame's green channel, shrunk, with values from 0 to 1."""
    height, width = frame.shape[0] // factor, frame.shape[1] // factor
    green = frame[: height * factor, : width * factor, 1].reshape(height, factor, width, factor)
    top = 1 if frame.dtype.kind == "f" else np.iinfo(frame.dtype).max
    return np.asarray(green.mean(1, np.float32).mean(2) / np.float32(top))
