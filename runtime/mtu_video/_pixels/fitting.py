"""Fitting a frame into another size."""

from fractions import Fraction

import av

from .filtering import filtered
from .float_frames import is_float
from .pixel_formats import converted, layout_of

_IGNORED_BORDER = Fraction(3, 100)  # Shapes that differ by less than this share are stretched.


def fitted(frame: av.VideoFrame, width: int, height: int, squeeze: Fraction) -> av.VideoFrame:
    """The frame scaled to that size, with black borders where its shape is another.

    `squeeze` is how many times as wide the frame's pixels are shown as the result's.
    """
    name, layout = frame.format.name, layout_of(frame.format.name)
    if is_float(name):  # FFmpeg's filters would treat linear light as if it were display-coded.
        return converted(fitted(converted(frame, layout.planar_name), width, height, squeeze), name)
    widening = frame.width * squeeze / frame.height / Fraction(width, height)
    inner = [width, height]
    if abs(widening - 1) > _IGNORED_BORDER:
        side = 1 if widening > 1 else 0
        step = 2 ** layout.shifts[side]
        inner[side] = max(round(inner[side] * min(widening, 1 / widening) / step), 1) * step
    steps = [("scale", f"{inner[0]}:{inner[1]}:flags=bicubic+accurate_rnd"), ("format", name)]
    if inner != [width, height]:
        # The pad filter rounds a size down to whole chroma samples, so it gets one that is larger.
        steps.append(("pad", f"{width + 3}:{height + 3}:({width}-iw)/2:({height}-ih)/2"))
        steps += [("crop", f"{width}:{height}:0:0:exact=1"), ("format", name)]
    return filtered(frame, *steps)
