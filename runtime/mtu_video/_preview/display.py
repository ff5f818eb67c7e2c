"""Frames as a player shows them: upright, with square pixels, and in sRGB's colours."""

from fractions import Fraction
from functools import cache

import av
import numpy as np

from .._pixels.colour import add_change, to_rgb
from .._pixels.fitting import fitted
from .._pixels.pixel_formats import matrix_of
from .._read.source import Source
from .._write.arranging import Arranger
from .moment import Box

_OVERVIEW_SIDE, _OUTLINE = 256, 3
_LEAST_STRETCH, _MOST_STRETCH = Fraction(1, 4), Fraction(4)

_PQ, _HLG = 16, 18  # FFmpeg's numbers for the transfer curves
_WHITE_NITS, _HLG_PEAK_NITS = 203, 1000  # as in ITU-R BT.2408
_KNEE = 0.5  # Light up to this share of white is shown as it is, and the rest is compressed.
_GAMMA, _TOP = 2.4, 65535
# From linear light to BT.709's primaries, by FFmpeg's numbers for BT.2020 and Display P3.
_TO_BT709 = {
    9: ((1.6605, -0.5876, -0.0728), (-0.1246, 1.1329, -0.0083), (-0.0182, -0.1006, 1.1187)),
    12: ((1.2249, -0.2249, 0), (-0.0421, 1.0421, 0), (-0.0196, -0.0786, 1.0983)),
}
_BT2020_LUMA = np.array([0.2627, 0.6780, 0.0593], np.float32)


class Display:
    def __init__(self, source: Source) -> None:
        self._first = first = source.first
        self._stretch = min(max(source.aspect or Fraction(1), _LEAST_STRETCH), _MOST_STRETCH)
        self._swaps_sides = Arranger(first, compare=False).swaps_sides
        self.is_hdr = first.color_trc in (_PQ, _HLG)

    @property
    def size(self) -> tuple[int, int]:
        """The width and height of a whole frame, as shown."""
        width, height = round(self._first.width * self._stretch), self._first.height
        return (height, width) if self._swaps_sides else (width, height)

    def stored_size(self, width: int, height: int) -> tuple[int, int]:
        """The size of a part that is shown at up to that size. A small frame is taken whole."""
        first, widening = self._first, max(self._stretch, Fraction(1))
        if first.width * widening * first.height <= width * height:
            return first.width, first.height
        if self._swaps_sides:
            width, height = height, width
        width = round(width / widening / 4) * 4
        return min(width, first.width), min(height, first.height)

    def shown(self, frame: av.VideoFrame) -> np.ndarray:
        """The frame, or a part of it, as H×W×3 uint8."""
        if self._stretch != 1:
            width = max(round(frame.width * self._stretch), 1)
            frame = fitted(frame, width, frame.height, self._stretch)
        rgb = to_rgb(Arranger(frame, compare=False).arrange(None, frame))
        return in_srgb(rgb, self._first.color_trc, self._first.color_primaries)

    def overview(self, frame: av.VideoFrame, view: Box) -> np.ndarray:
        """The whole frame in small, with an outline around the part that is shown."""
        shrink = min(_OVERVIEW_SIDE / max(self.size), 1)
        width, height = (max(round(side * shrink), 1) for side in (frame.width, frame.height))
        small = fitted(frame, width, height, Fraction(1))
        small.colorspace = matrix_of(frame)
        if view != (0, 0, frame.width, frame.height):
            left, top, width, height = (round(value * shrink) for value in view)
            plain = to_rgb(small)
            outlined = plain.copy()
            outlined[top : top + height, left : left + width] = _TOP
            inner = np.s_[
                top + _OUTLINE : top + height - _OUTLINE, left + _OUTLINE : left + width - _OUTLINE
            ]
            outlined[inner] = plain[inner]
            add_change(small, plain, outlined)
        return self.shown(small)


def in_srgb(rgb: np.ndarray, curve: int, primaries: int) -> np.ndarray:
    """From uint16 with those tags to uint8."""
    is_hdr = curve in (_PQ, _HLG)
    if not is_hdr and primaries not in _TO_BT709:
        return ((rgb.astype(np.uint32) + 128) // 257).astype(np.uint8)
    light = _light(curve)[rgb]
    if curve == _HLG:  # It codes the scene's light, to which a display adds contrast.
        light *= (_HLG_PEAK_NITS / _WHITE_NITS * (light @ _BT2020_LUMA) ** 0.2)[..., None]
    if primaries in _TO_BT709:
        light = np.maximum(light @ np.array(_TO_BT709[primaries], np.float32).T, 0)
    if is_hdr:  # All three channels are dimmed alike, which keeps the hue.
        brightest = np.maximum(np.maximum(light[..., 0], light[..., 1]), light[..., 2])
        excess = np.maximum(brightest - _KNEE, 0)
        shown = _KNEE + (1 - _KNEE) * excess / (excess + 1 - _KNEE)
        light *= (shown / (_KNEE + excess))[..., None]
    return np.asarray(np.minimum(light, 1) ** (1 / _GAMMA) * 255 + 0.5, np.uint8)


@cache
def _light(curve: int) -> np.ndarray:
    """Linear light for each 16-bit level. The two HDR curves are those of ITU-R BT.2100."""
    level = np.arange(_TOP + 1) / _TOP
    if curve == _PQ:
        root = level ** (1 / 78.84375)
        ratio = np.maximum(root - 0.8359375, 0) / (18.8515625 - 18.6875 * root)
        light = 10_000 / _WHITE_NITS * ratio ** (1 / 0.1593017578125)
    elif curve == _HLG:
        bright = (np.exp((level - 0.55991073) / 0.17883277) + 0.28466892) / 12
        light = np.where(level <= 0.5, level**2 / 3, bright)
    else:
        light = level**_GAMMA
    return np.asarray(light, np.float32)
