"""Turning frames upright for outputs that hold no matrix, and setting two side by side."""

import dataclasses

import av
import av.filter

from .pixel_formats import converted, layout_of
from .side_data import display_matrix


class Arranger:
    def __init__(self, first: av.VideoFrame, *, compare: bool) -> None:
        matrix = display_matrix(first)
        self.swaps_sides = bool(matrix and abs(matrix[1]) > abs(matrix[0]))
        turns = []
        if matrix:
            across, down = (matrix[3], matrix[1]) if self.swaps_sides else (matrix[0], matrix[4])
            turns += [("transpose", "cclock_flip")] * self.swaps_sides
            turns += [("hflip", "")] * (across < 0) + [("vflip", "")] * (down < 0)
            turns += [("sidedata", "mode=delete:type=DISPLAYMATRIX"), ("copy", "")]
        layout = layout_of(first.format.name)
        odd = first.width % 2 ** layout.shifts[0] or first.height % 2 ** layout.shifts[1]
        self._format = first.format.name
        if (odd and (matrix or compare)) or (self.swaps_sides and len(set(layout.shifts)) > 1):
            self._format = dataclasses.replace(layout, shifts=(0, 0)).planar_name
        self._turns, self._sides = turns, 1 + compare
        self._first = converted(first, self._format)

    def arrange(self, before: av.VideoFrame | None, after: av.VideoFrame) -> av.VideoFrame:
        if not self._turns and self._sides == 1:
            return after
        # A graph for each frame, since hstack would hold a frame back to wait for the next.
        graph, first = av.filter.Graph(), self._first
        form = (
            f"video_size={first.width}x{first.height}:pix_fmt={self._format}:time_base={after.time_base}"
            f":colorspace={first.colorspace}:range={first.color_range}"
        )
        inputs = [graph.add("buffer", form) for _ in range(self._sides)]
        joint = graph.add("hstack" if self._sides == 2 else "null")
        for index, last in enumerate(inputs):
            for name, arguments in self._turns:
                step = graph.add(name, arguments)
                last.link_to(step)
                last = step
            last.link_to(joint, 0, index)
        joint.link_to(graph.add("buffersink"))
        graph.configure()
        for entry, frame in zip(inputs, [before or after, after][-self._sides :], strict=True):
            entry.push(converted(frame, self._format))
            entry.push(None)
        result = graph.pull()
        assert isinstance(result, av.VideoFrame)
        result.pts, result.time_base, result.duration = after.pts, after.time_base, after.duration
        return result
