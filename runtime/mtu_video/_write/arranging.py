"""Turning frames upright for outputs that hold no matrix, and setting two side by side."""

import dataclasses

import av
import numpy as np

from .._metadata.side_data import display_matrix
from .._pixels.filtering import Step, filtered
from .._pixels.float_frames import rows_of
from .._pixels.pixel_formats import converted, layout_of


class Arranger:
    def __init__(self, first: av.VideoFrame, *, compare: bool) -> None:
        matrix = display_matrix(first)
        self.swaps_sides = bool(matrix and abs(matrix[1]) > abs(matrix[0]))
        steps: list[Step] = []
        if matrix:
            across, down = (matrix[3], matrix[1]) if self.swaps_sides else (matrix[0], matrix[4])
            turns = (
                (("transpose", "cclock_flip"), self.swaps_sides),
                (("hflip", ""), across < 0),
                (("vflip", ""), down < 0),
            )
            steps += [step for step, is_needed in turns if is_needed]
            steps += [("sidedata", "mode=delete:type=DISPLAYMATRIX")]
        if matrix or compare:  # An encoder would declare a stereo layout that no longer holds.
            steps += [("sidedata", "mode=delete:type=STEREO3D"), ("copy", "")]
        layout = layout_of(first.format.name)
        odd = first.width % 2 ** layout.shifts[0] or first.height % 2 ** layout.shifts[1]
        self._format = first.format.name
        if (odd and (matrix or compare)) or (self.swaps_sides and len(set(layout.shifts)) > 1):
            self._format = dataclasses.replace(layout, shifts=(0, 0)).planar_name
        self._steps, self._compare = steps, compare

    def arrange(self, before: av.VideoFrame | None, after: av.VideoFrame) -> av.VideoFrame:
        if not self._steps:
            return after
        frames = [before or after, after] if self._compare else [after]
        frames = [filtered(converted(frame, self._format), *self._steps) for frame in frames]
        return _side_by_side(*frames) if self._compare else frames[0]


def _side_by_side(left: av.VideoFrame, right: av.VideoFrame) -> av.VideoFrame:
    """The hstack filter would drop the colour tags, the ICC profile and the captions."""
    both = right.reformat(width=2 * right.width, interpolation="POINT")
    sample_bytes = -(-right.format.components[0].bits // 8)
    for target, *halves in zip(both.planes, left.planes, right.planes, strict=True):
        width = halves[0].width * sample_bytes
        rows = [rows_of(plane, np.uint8) for plane in (target, *halves)]
        rows[0][:, :width], rows[0][:, width : 2 * width] = rows[1][:, :width], rows[2][:, :width]
    return both
