"""One clip's way through a stream: which frames each step reads, and where shots begin."""

from collections.abc import Iterator

from ._backend import SLOTS, Pending, Stream
from ._frames import Frame
from ._scene_cuts import SceneCuts

DELAY = 2  # frames that a step reads ahead


class Clip:
    def __init__(self, stream: Stream, *, scene_cuts: bool) -> None:
        self._stream = stream
        self._cuts = SceneCuts() if scene_cuts else None
        self._count = 0
        self._shot_starts = [0] * SLOTS  # for the frame in each slot

    @property
    def started(self) -> bool:
        return self._count > 0

    def add(self, frame: Frame) -> Pending | None:
        index = self._count
        thumbnail = self._stream.store(index % SLOTS, frame, thumbnail=self._cuts is not None)
        cut = self._cuts and thumbnail is not None and self._cuts.is_cut(thumbnail)
        self._shot_starts[index % SLOTS] = index if cut else self._shot_start(max(index - 1, 0))
        self._count += 1
        return self._step(index - DELAY) if index >= DELAY else None

    def finish(self) -> Iterator[Pending]:
        yield from map(self._step, range(max(self._count - DELAY, 0), self._count))

    def _shot_start(self, index: int) -> int:
        return self._shot_starts[index % SLOTS]

    def _step(self, index: int) -> Pending:
        start = self._shot_start(index)
        end = max(i for i in range(index, self._count) if self._shot_start(i) == start)
        window = [
            min(max(index + offset, start), end) % SLOTS for offset in range(-DELAY, DELAY + 1)
        ]
        return self._stream.step(window, first=index == start)
