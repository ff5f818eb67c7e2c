"""From the arrays that a caller gives to a frame's planes, and from a result back to arrays."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from .._core.errors import FrameError
from .._native.frame_options import MATRIX_BY_SIZE, YUV_LAYOUTS, FrameOptions
from .._native.frames import Coding, Frame, FrameForm
from .._native.samples import Samples, dense_strides, host_samples

Shape = tuple[int, ...]

_P010_BITS = 10
_PLANES_OF_LAYOUT = {
    "i420": "three planes: Y, and then U and V of half its width and height",
    "nv12": "two planes: Y, and then U and V in pairs, of half its height",
    "yuv": "three planes: Y, and then U and V, whose sides are those of Y divided by 1, 2 or 4",
}


def frame_of_arrays(given: Any, options: FrameOptions, describe: Callable[[Any], Samples]) -> Frame:
    """`describe` checks one array, and refuses it if it lies where the model cannot read it."""
    is_split = options.layout in YUV_LAYOUTS and isinstance(given, tuple | list)
    if is_split and len(given) not in (2, 3):
        raise _wrong_planes(options.layout, f"has {len(given)} planes")
    arrays = [describe(array) for array in (given if is_split else [given])]
    if len({(array.dtype, array.cuda_stream) for array in arrays}) > 1:
        raise FrameError(
            "The frame's planes differ in type, or in where they lie. Make them alike."
        )
    if options.layout not in YUV_LAYOUTS:
        layout, planes = _rgb_or_grey(arrays[0], options.layout), arrays
    else:
        layout = "nv12" if options.layout in ("nv12", "p010") else "yuv"
        planes = _given_planes(arrays, options.layout) if is_split else _split(arrays[0], options)
    (height, width, *_), on_gpu = planes[0].shape, planes[0].cuda_stream is not None
    shifts = _shifts(planes, options.layout) if len(planes) > 1 else (0, 0)
    form = form_of(height, width, planes[0].dtype, layout, options, on_gpu=on_gpu, shifts=shifts)
    if not form.is_picture:
        return Frame(form, planes)
    return Frame(form, planes, partial(_arrays_of, [array.shape for array in arrays]))


@lru_cache  # a stream asks for the same one at every frame
def form_of(
    height: int,
    width: int,
    dtype: np.dtype,
    layout: str,
    options: FrameOptions,
    *,
    on_gpu: bool = False,
    shifts: tuple[int, int] = (0, 0),
) -> FrameForm:
    """The form that a session with these options gives to such arrays."""
    form = FrameForm(height, width, dtype, on_gpu, layout, scale=options.scale, keeps_grey=True)
    is_p010 = options.layout == "p010"
    if layout == "nv12" and dtype != (np.uint16 if is_p010 else np.uint8):
        raise FrameError(
            f"The frame's type is {dtype}. Give uint8 with layout='nv12', or uint16 with 'p010'."
        )
    spare = 0
    if dtype == np.uint16:
        spare = 16 - int(options.bits or (_P010_BITS if is_p010 else 16))
    elif options.bits not in (None, 8 if dtype == np.uint8 else None):
        raise FrameError(
            f"The frame's type is {dtype}, and bits is {options.bits}. Give uint16 samples, or "
            "leave bits out."
        )
    if not form.is_picture:
        return replace(form, unused_bits=spare)
    full_range = options.full_range_or(layout == "gray")
    coding = Coding(options.matrix_or(MATRIX_BY_SIZE), full_range, spare if is_p010 else 0, *shifts)
    return replace(form, unused_bits=0 if is_p010 else spare, coding=coding)


def _is_one_channel(array: Samples) -> bool:
    return len(array.shape) >= 2 and array.shape[2:] in ((), (1,))


def _rgb_or_grey(array: Samples, layout: str) -> str:
    if _is_one_channel(array):
        return "gray"
    if array.shape[2:] not in ((3,), (4,)):
        raise FrameError(
            f"The frame's shape is {array.shape}. Give height × width × 3 samples, × 4 with alpha, "
            "or × 1 for grey. For YUV, give the session its layout."
        )
    fitting = "rgba"[: array.shape[2]]
    if layout not in (fitting, f"bgr{fitting[3:]}"):
        raise FrameError(
            f"The frame's shape is {array.shape}, and the session's layout is '{layout}'. Give "
            f"that layout's channels, or make the session with layout='{fitting}' or "
            f"'bgr{fitting[3:]}'."
        )
    return layout


def _split(array: Samples, options: FrameOptions) -> list[Samples]:
    """The planes of one array of 3H/2 rows."""
    if options.layout == "yuv":
        raise _wrong_planes("yuv", "is one array")
    if not _is_one_channel(array) or array.shape[0] % 3 or array.shape[1] % 2:
        raise FrameError(
            f"The frame's shape is {array.shape}. With layout='{options.layout}', give 3H/2 rows "
            "of W samples, where H and W are even, or a tuple of planes."
        )
    height, width = array.shape[0] // 3 * 2, array.shape[1]
    if options.layout == "i420" and not array.is_dense:  # each of its rows holds two of chroma
        if array.cuda_stream is not None:
            raise FrameError("The frame has gaps between its rows. Give a tuple of its planes.")
        array = host_samples(np.ascontiguousarray(array.owner))
    strides = array.strides[:2]
    luma, rest = array.view(0, (height, width), strides), height * strides[0]
    if options.layout != "i420":
        return [luma, *_unpaired(array.view(rest, (height // 2, width), strides))]
    shape = height // 2, width // 2
    starts = rest, rest + rest // 4
    return [luma, *(array.view(at, shape, dense_strides(shape, array.dtype)) for at in starts)]


def _given_planes(arrays: list[Samples], layout: str) -> list[Samples]:
    planes = arrays
    if layout in ("nv12", "p010"):
        planes = [arrays[0], *_unpaired(arrays[1])] if len(arrays) == 2 else []
    if len(planes) != 3 or not all(map(_is_one_channel, planes)):
        raise _wrong_planes(layout, f"has planes of {_shapes_of(arrays)}")
    return planes


def _unpaired(chroma: Samples) -> list[Samples]:
    """U and V, from rows × columns × 2 samples or from rows twice as long. Otherwise nothing."""
    if chroma.shape[2:] == (2,):
        shape, strides, apart = chroma.shape[:2], chroma.strides[:2], chroma.strides[2]
    elif _is_one_channel(chroma) and chroma.shape[1] % 2 == 0:
        shape, apart = (chroma.shape[0], chroma.shape[1] // 2), chroma.strides[1]
        strides = (chroma.strides[0], 2 * apart)
    else:
        return []
    return [chroma.view(offset, shape, strides) for offset in (0, apart)]


def _shifts(planes: Sequence[Samples], layout: str) -> tuple[int, int]:
    """The chroma's subsampling, across and down, as powers of two."""
    luma, u, v = (plane.shape[:2] for plane in planes)
    allowed = (0, 1, 2) if layout == "yuv" else (1,)
    shifts = [
        next((shift for shift in allowed if -(-full >> shift) == side), -1)
        for full, side in zip(luma, u, strict=True)
    ]
    if -1 in shifts or u != v:
        raise _wrong_planes(layout, f"has Y, U and V of {_shapes_of(planes)}")
    return shifts[1], shifts[0]


def _shapes_of(arrays: Sequence[Samples]) -> str:
    return ", ".join(str(array.shape) for array in arrays)


def _wrong_planes(layout: str, fault: str) -> FrameError:
    wanted = _PLANES_OF_LAYOUT["nv12" if layout == "p010" else layout]
    return FrameError(f"The frame {fault}. With layout='{layout}', give a tuple of {wanted}.")


def _arrays_of(shapes: Sequence[Shape], flat: Any) -> Any:
    """A flat result, on the host or on a GPU, cut into arrays of the shapes that were given."""
    arrays, start = [], 0
    for shape in shapes:
        end = start + math.prod(shape)
        is_on_host = isinstance(flat, np.ndarray)
        arrays.append(flat[start:end].reshape(shape) if is_on_host else flat.part(start, shape))
        start = end
    return tuple(arrays) if len(arrays) > 1 else arrays[0]
