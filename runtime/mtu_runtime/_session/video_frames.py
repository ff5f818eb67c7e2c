"""PyAV's frames, read in place as pictures. mtu-run describes its frames with this too.

PyAV is imported only once one of its frames has been given.
"""

import re
import sys
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from .._core.errors import FrameError
from .._native.conversion import copy_on_host
from .._native.frame_options import PLANAR_RGB, FrameOptions
from .._native.frames import Coding, Frame, FrameForm
from .._native.samples import Samples

_LIMITED_RANGE, _FULL_RANGE = 1, 2  # FFmpeg's numbers


@dataclass(frozen=True)
class _Format:
    family: str  # yuv, gbr or gray
    # For each of the picture's planes: its plane of the frame, its first sample, and its step.
    places: tuple[tuple[int, int, int], ...]
    bits: int
    fills_high_bits: bool
    shift_x: int
    shift_y: int


def is_video_frame(given: Any) -> bool:
    return isinstance(given, getattr(sys.modules.get("av"), "VideoFrame", ()))


def frame_of_video(video_frame: Any, options: FrameOptions) -> Frame:
    """Its result is written over a copy, which so has the frame's tags, side data and alpha."""
    form = _form_of(video_frame, options)
    copy = _copy_of(video_frame)
    return Frame(form, _planes_of(video_frame, form), partial(_written_over, copy, form))


def picture_in(video_frame: Any) -> Frame:
    form = _form_of(video_frame, _no_options())
    return Frame(form, _planes_of(video_frame, form))


_no_options = cache(FrameOptions)


def _form_of(video_frame: Any, options: FrameOptions) -> FrameForm:
    name = video_frame.format.name
    known, is_jpeg = _format_of(name), name.startswith("yuvj")
    dtype = np.dtype(np.uint8 if known.bits == 8 else np.uint16)
    spare = 8 * dtype.itemsize - known.bits
    low_bits = spare if known.fills_high_bits else 0
    if known.family == "gbr":
        matrix, full_range = PLANAR_RGB, True
    else:
        tagged = video_frame.color_range
        is_full = tagged != _LIMITED_RANGE if known.family == "gray" else tagged == _FULL_RANGE
        matrix = options.matrix_or(video_frame.colorspace)
        full_range = options.full_range_or(is_full or is_jpeg)
    return FrameForm(
        video_frame.height,
        video_frame.width,
        dtype,
        layout="gray" if known.family == "gray" else "yuv",
        unused_bits=spare - low_bits,
        coding=Coding(matrix, full_range, low_bits, known.shift_x, known.shift_y, is_jpeg),
        scale=options.scale,
        keeps_grey=True,
    )


def _planes_of(video_frame: Any, form: FrameForm) -> list[Samples]:
    """A bottom-up picture has a negative stride, which its pointer already allows for."""
    planes, size = video_frame.planes, form.dtype.itemsize
    return [
        Samples(
            planes[plane].buffer_ptr + first * size,
            shape[:2],
            (planes[plane].line_size, step * size),
            form.dtype,
            video_frame,
        )
        for (plane, first, step), shape in zip(
            _format_of(video_frame.format.name).places, form.plane_shapes, strict=True
        )
    ]


@cache
def _format_of(name: str) -> _Format:
    fills_high_bits = bool(re.fullmatch(r"p[024]1[026]le", name))
    if re.fullmatch(r"gray(\d+le)?", name):
        family, places = "gray", [(0, 0, 1)]
    elif re.fullmatch(r"(yuv[aj]?\d{3}|gbra?)p(\d+le)?", name):
        family, places = name[:3], [(plane, 0, 1) for plane in range(3)]
    elif fills_high_bits or name in ("nv12", "nv16", "nv24", "nv21", "nv42"):
        v_first = name in ("nv21", "nv42")
        family, places = "yuv", [(0, 0, 1), (1, v_first, 2), (1, not v_first, 2)]
    elif name in ("yuyv422", "uyvy422", "yvyu422"):
        family, places = "yuv", [(0, name.index(part), 2 if part == "y" else 4) for part in "yuv"]
    elif packed := re.fullmatch(r"(rgb|bgr)(?:24|48le)|([rgba0]{4})(?:64le)?", name):
        order = packed[1] or packed[2]
        family, places = "gbr", [(0, order.index(colour), len(order)) for colour in "gbr"]
    else:
        raise FrameError(
            f"The frame's format is {name}. Give YUV, RGB or grey of 8 to 16 bits, little-endian, "
            'as with frame.reformat(format="yuv444p16le").'
        )
    import av

    sample = av.VideoFormat(name, 64, 64)
    sides = sample.chroma_width(64), sample.chroma_height(64)
    shift_x, shift_y = ((64 // side).bit_length() - 1 for side in sides)
    bits = sample.components[0].bits
    return _Format(family, tuple(places), bits, fills_high_bits, shift_x, shift_y)


def _copy_of(video_frame: Any) -> Any:
    """PyAV has no way to copy a frame whole, but a filter graph gives a second reference to it."""
    import av.filter

    graph = av.filter.Graph()
    graph.threads = 1
    arguments = (
        f"video_size={video_frame.width}x{video_frame.height}:pix_fmt={video_frame.format.name}"
        f":time_base={video_frame.time_base or 1}:colorspace={video_frame.colorspace}"
        f":range={video_frame.color_range}"
    )
    graph.link_nodes(graph.add("buffer", arguments), graph.add("buffersink")).configure()
    graph.push(video_frame)
    copy: Any = graph.pull()
    copy.make_writable()
    copy.pts, copy.duration = video_frame.pts, video_frame.duration
    if video_frame.time_base:
        copy.time_base = video_frame.time_base
    return copy


def _written_over(video_frame: Any, form: FrameForm, flat: np.ndarray) -> Any:
    copy_on_host(form.at(flat.ctypes.data), form.over(_planes_of(video_frame, form)))
    return video_frame
