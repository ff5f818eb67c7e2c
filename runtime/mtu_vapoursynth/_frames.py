"""VapourSynth's frames, as a session takes and gives them."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import vapoursynth as vs

from mtu_runtime import FrameError, Session

Samples = np.ndarray | tuple[np.ndarray, ...]

_LAYOUTS = {vs.YUV: "yuv", vs.RGB: "rgb", vs.GRAY: "gray"}
_MOST_BITS = 16


@dataclass(frozen=True)
class FrameKind:
    """What a session must be told of its frames. None leaves the choice to its default."""

    layout: str
    bits: int | None
    matrix: int | None
    full_range: bool | None
    is_interlaced: bool

    @classmethod
    def of(cls, frame: vs.VideoFrame) -> "FrameKind":
        form, props = frame.format, frame.props
        is_integer = form.sample_type == vs.INTEGER
        has_range = is_integer and form.color_family != vs.RGB and "_Range" in props
        return cls(
            _LAYOUTS[form.color_family],
            form.bits_per_sample if is_integer else None,
            int(props["_Matrix"]) if form.color_family == vs.YUV and "_Matrix" in props else None,
            props["_Range"] == vs.RANGE_FULL if has_range else None,
            bool(props.get("_FieldBased")),
        )

    def open(self, open_session: Callable[..., Session]) -> Session:
        if self.is_interlaced:
            warnings.warn(
                "deblur was given interlaced frames, whose combing the model takes for detail. "
                "Deinterlace the clip first.",
                stacklevel=1,
            )
        return open_session(
            layout=self.layout, bits=self.bits, matrix=self.matrix, full_range=self.full_range
        )


def check_clip(clip: vs.VideoNode) -> None:
    if not isinstance(clip, vs.VideoNode):
        raise FrameError(f"The clip is a {type(clip).__name__}. Give a VideoNode.")
    if not (clip.width and clip.format.color_family in _LAYOUTS):
        raise FrameError("The clip's size or format varies. Give it one of each with core.resize.")
    if clip.format.sample_type == vs.INTEGER and clip.format.bits_per_sample > _MOST_BITS:
        raise FrameError(
            f"The clip's format is {clip.format.name}. Convert it to 8 to 16 bits, or to float."
        )


def samples_of(frame: vs.VideoFrame) -> Samples:
    planes = [np.asarray(plane) for plane in frame]
    if planes[0].dtype == np.float16:
        planes = [plane.astype(np.float32) for plane in planes]
    if frame.format.color_family == vs.RGB:
        return np.stack(planes, axis=-1)
    return tuple(planes) if frame.format.color_family == vs.YUV else planes[0]


def with_samples(frame: vs.VideoFrame, samples: Samples) -> vs.VideoFrame:
    """A copy of the frame, with its properties, that holds these samples."""
    planes = samples if isinstance(samples, tuple) else np.atleast_3d(samples).transpose(2, 0, 1)
    result = frame.copy()
    for index, plane in enumerate(planes):
        np.asarray(result[index])[:] = plane
    return result
