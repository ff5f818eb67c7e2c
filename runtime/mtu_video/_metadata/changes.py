"""What changes in mid-stream, where the output was set up from the first frame alone."""

import av
from av.sidedata.sidedata import Type

from .._read.libav import frame_side_data
from .picture_notes import never_kept
from .side_data import display_matrix

_UNTAGGED = 2
# FFmpeg has several numbers for one transfer curve, and for primaries that look alike.
_USUAL_CURVES, _USUAL_PRIMARIES = (1, _UNTAGGED, 6, 14, 15), (1, _UNTAGGED, 5, 6, 7)
# A stream may state these only now and then, so a frame that lacks one is no change.
_STATED_AT_TIMES = {
    Type.MASTERING_DISPLAY_METADATA: "HDR metadata",
    Type.CONTENT_LIGHT_LEVEL: "HDR metadata",
    Type.ICC_PROFILE: "ICC profile",
}


def change_warning(what: str) -> str:
    return f"The {what} changes in mid-stream, but the output keeps that of the first frame."


def colour_changes(first: av.VideoFrame, frame: av.VideoFrame) -> list[str]:
    """Warnings of the colour tags that no conversion of ours can make up for."""
    tags = (
        ("transfer curve", first.color_trc, frame.color_trc, _USUAL_CURVES),
        ("colour gamut", first.color_primaries, frame.color_primaries, _USUAL_PRIMARIES),
    )
    return [
        change_warning(name)
        for name, old, new, usual in tags
        if new not in (old, _UNTAGGED) and not (old in usual and new in usual)
    ]


def side_data_changes(first: av.VideoFrame, frame: av.VideoFrame, *, is_image: bool) -> list[str]:
    changed = [
        name
        for kind, name in _STATED_AT_TIMES.items()
        if frame_side_data(frame, kind) not in (None, frame_side_data(first, kind))
    ]
    states_rotation = is_image or frame_side_data(frame, Type.DISPLAYMATRIX)
    if states_rotation and display_matrix(frame) != display_matrix(first):
        changed.append("rotation")
    return [*map(change_warning, changed), *late_losses(first, frame)]


def late_losses(first: av.VideoFrame, frame: av.VideoFrame) -> list[str]:
    """Warnings of what no output keeps, if the first frame did not have it yet."""
    return [
        f"The output loses {name}, which begins in mid-stream."
        for name in never_kept(None, frame)
        if name not in never_kept(None, first)
    ]
