"""One moment of a video: its frames, the part that is shown, and that part restored.

Note [Crops]
A whole frame would cost too much, so the model gets only the part that is shown, with a margin
for its reach and for what moves in. The crop begins on the grid of the whole frame's cells and
chroma samples, and scene cuts are found in the whole frames. The shown part then differs from a
real run's by a level or two of 255, on average.
"""

import math
from collections import deque
from collections.abc import Iterator
from itertools import accumulate, groupby, islice
from typing import NamedTuple

import av
import numpy as np

from mtu_runtime import Engine
from mtu_runtime.internal.commands import Device
from mtu_runtime.internal.sessions import scene_cuts_in, skipped_frames

from .._pixels.colour import add_change, to_rgb
from .._pixels.filtering import filtered
from .._pixels.pixel_formats import matrix_of
from .._read.source import Source
from .settings import Setting

LOOP_BEFORE, LOOP_AFTER = 4, 3  # frames of the loop on each side of the moment
_WARM_UP = 5  # frames before the loop
STEPS = _WARM_UP + LOOP_BEFORE + 1 + LOOP_AFTER
_AHEAD = 2  # frames that a step reads ahead
_MARGIN = 48  # in the model's pixels
_CELL = 4  # The model's coarsest maps, and the coarsest chroma, have cells of this many pixels.


class Box(NamedTuple):
    left: int
    top: int
    width: int
    height: int


class Moment:
    def __init__(self, source: Source, tick: int, view: Box, *, scene_cuts: bool) -> None:
        self.view, lead = view, _WARM_UP + LOOP_BEFORE
        frames = source.frames(tick, lead)
        earlier: deque[av.VideoFrame] = deque(maxlen=lead + 1)
        for frame in frames:
            earlier.append(frame)
            if (frame.pts or 0) >= tick:
                break
        self._frames = [*earlier, *islice(frames, LOOP_AFTER + _AHEAD)] or [source.first]
        at = max(len(earlier) - 1, 0)
        self.frame = self._frames[at]
        self._loop = slice(max(at - LOOP_BEFORE, 0), at + LOOP_AFTER + 1)
        self.index = at - self._loop.start  # of the moment itself, in the loop
        self.skipped = skipped_frames(map(to_rgb, self._frames))[self._loop]
        cuts = scene_cuts_in(map(to_rgb, self._frames)) if scene_cuts else []
        self._shots = list(accumulate(cuts or [False] * len(self._frames)))

    def before(self) -> list[av.VideoFrame]:
        """The shown part of the loop's frames."""
        return [_cropped(frame, self.view) for frame in self._frames[self._loop]]

    def after(self, engine: Engine, setting: Setting) -> list[av.VideoFrame]:
        """The same, as a run at full strength gives them. See Note [Crops]."""
        box = Box(0, 0, self.frame.width, self.frame.height)
        if engine.info.device != Device.tensorrt:  # Each new size would need a plan of its own.
            box = with_margin(self.view, box, setting)
        crops = [_cropped(frame, box) for frame in self._frames]
        inputs = [to_rgb(crop) for crop in crops]
        results = islice(self._restored(engine, setting.scale, inputs), self._loop.stop)
        view = self.view._replace(left=self.view.left - box.left, top=self.view.top - box.top)
        for crop, given, restored in zip(crops, inputs, results, strict=False):
            add_change(crop, given, restored)
        return [_cropped(crop, view) for crop in crops[self._loop]]

    def _restored(
        self, engine: Engine, scale: float, inputs: list[np.ndarray]
    ) -> Iterator[np.ndarray]:
        with engine.session(scene_cuts=False, scale=scale, bits=16) as session:
            for _, shot in groupby(range(len(inputs)), self._shots.__getitem__):
                for index in shot:
                    yield from session.push(inputs[index])
                yield from session.flush()


def best_view(worth: np.ndarray, frame: av.VideoFrame, width: int, height: int) -> Box:
    """The box of that size which holds the most, given what each cell of a grid is worth."""

    def places(side: int, length: int, cells: int) -> tuple[np.ndarray, np.ndarray]:
        """The starts along one side, the central first, and each cell's weight for each."""
        room = side - length
        starts = np.array(sorted(range(0, room + 1, _CELL), key=lambda at: abs(2 * at - room)))
        offsets = (np.arange(cells) + 0.5) * side / cells - (starts[:, None] + length / 2)
        # The wipe begins in the middle, so that counts most.
        return starts, np.maximum(1 - np.square(2 * offsets / length), 0)

    tops, rows = places(frame.height, height, worth.shape[0])
    lefts, columns = places(frame.width, width, worth.shape[1])
    row, column = divmod(int((rows @ worth @ columns.T).argmax()), len(lefts))
    return Box(int(lefts[column]), int(tops[row]), width, height)


def with_margin(view: Box, whole: Box, setting: Setting) -> Box:
    grid = math.lcm(_CELL, (_CELL / setting.ratio).numerator)
    margin = math.ceil(_MARGIN / setting.scale)

    def widened(start: int, length: int, side: int) -> tuple[int, int]:
        low = max((start - margin) // grid * grid, 0)
        return low, min(math.ceil((start + length + margin) / grid) * grid, side) - low

    left, width = widened(view.left, view.width, whole.width)
    top, height = widened(view.top, view.height, whole.height)
    return Box(left, top, width, height)


def _cropped(frame: av.VideoFrame, box: Box) -> av.VideoFrame:
    crop = f"{box.width}:{box.height}:{box.left}:{box.top}:exact=1"
    part = filtered(frame, ("crop", crop), ("copy", ""))
    part.colorspace = matrix_of(frame)  # The guess for an untagged frame depends on its size.
    return part
