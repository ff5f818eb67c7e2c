"""Frames of floats, as EXR holds them.

Note [Linear light]
The model learnt on display-coded pictures, so linear light is clipped to [0, 1] and given the sRGB
curve. The model's change is taken back through the curve and added to the original values. It fades
out between 1 and 2, where the model saw only white, so that brighter values pass bit for bit and no
edge appears at 1. swscale clips floats, so they never go through it.
"""

from functools import cache
from typing import Any

import av
import numpy as np
from numpy.typing import DTypeLike

from .filtering import copy_timing

LINEAR, SRGB = 8, 13  # FFmpeg's numbers for the transfer curves
_TOP = 65535
_PLANES_OF_RGB, _RGB_OF_PLANES = [2, 0, 1], [1, 2, 0]  # The planes are green, blue and red.


def is_float(name: str) -> bool:
    return "f16" in name or "f32" in name


def has_highlights(frame: av.VideoFrame) -> bool:
    return is_float(frame.format.name) and any((p > 1).any() for p in _channels(frame)[:3])


def as_floats(frame: av.VideoFrame, name: str) -> av.VideoFrame:
    """Convert to a float format. Planar 16-bit samples become linear light."""
    channels = _channels(frame)
    if is_float(frame.format.name):
        return _frame_of(channels, name, frame, frame.color_trc)
    colours = [_light()[channel] for channel in channels[:3]]
    return _frame_of([*colours, *(alpha / _TOP for alpha in channels[3:])], name, frame, LINEAR)


def as_display(frame: av.VideoFrame, name: str) -> av.VideoFrame:
    """Convert floats to planar 16-bit samples, which are display-coded."""
    is_linear = frame.color_trc == LINEAR
    channels = [_coded(c, is_linear and index < 3) for index, c in enumerate(_channels(frame))]
    return _frame_of(channels, name, frame, SRGB if is_linear else frame.color_trc)


def floats_to_rgb(frame: av.VideoFrame) -> np.ndarray:
    coded = [_coded(channel, frame.color_trc == LINEAR) for channel in _channels(frame)[:3]]
    return np.stack([coded[plane % len(coded)] for plane in _PLANES_OF_RGB], axis=-1)


def add_change_to_floats(frame: av.VideoFrame, before: np.ndarray, after: np.ndarray) -> None:
    values = _light() if frame.color_trc == LINEAR else np.arange(_TOP + 1, dtype="f") / _TOP
    for plane, colour in zip(_channels(frame), _RGB_OF_PLANES, strict=False):
        change = values[after[..., colour]] - values[before[..., colour]]
        change *= np.clip(2 - np.nan_to_num(plane, nan=2), 0, 1)
        np.add(plane, change, out=plane, where=change != 0)


def rows_of(plane: Any, dtype: DTypeLike) -> np.ndarray:
    """A view of a plane's memory, with the padding of its rows."""
    return np.frombuffer(plane, dtype).reshape(plane.height, -1)


def _channels(frame: av.VideoFrame) -> list[np.ndarray]:
    """Views of the frame's memory. Grey with alpha comes as RGB with alpha."""
    name, count = frame.format.name, len(frame.format.components)
    kind = "f4" if "f32" in name else "f2" if "f16" in name else "u2"
    dtype = np.dtype((">" if name.endswith("be") else "<") + kind)
    planes = [rows_of(plane, dtype) for plane in frame.planes]
    if len(planes) == count:
        return [plane[:, : frame.width] for plane in planes]
    packed = [planes[0][:, index : frame.width * count : count] for index in range(count)]
    order = [0, 0, 0, 1] if count == 2 else [*_RGB_OF_PLANES, 3][:count]
    return [packed[index] for index in order]


def _frame_of(
    channels: list[np.ndarray], name: str, like: av.VideoFrame, curve: int
) -> av.VideoFrame:
    frame = av.VideoFrame(like.width, like.height, name)
    colours = channels[:3] if len(channels) > 1 else channels * 3
    opaque = 1 if is_float(name) else _TOP
    for target, channel in zip(_channels(frame), [*colours, *channels[3:], opaque], strict=False):
        target[:] = channel
    frame.color_trc, frame.color_primaries = curve, like.color_primaries
    copy_timing(like, frame)
    return frame


def _coded(values: np.ndarray, is_linear: bool) -> np.ndarray:
    level = np.clip(np.nan_to_num(values.astype(np.float32)), 0, 1)
    if is_linear:
        level = np.where(level <= 0.0031308, 12.92 * level, 1.055 * level ** (1 / 2.4) - 0.055)
    return np.asarray(level * _TOP + 0.5, np.uint16)


@cache
def _light() -> np.ndarray:
    """Linear light for each 16-bit sRGB level."""
    level = np.arange(_TOP + 1) / _TOP
    return np.where(level <= 0.04045, level / 12.92, ((level + 0.055) / 1.055) ** 2.4).astype("f")
