"""Decoding, restoring and encoding at once, through bounded queues."""

import queue
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import av
import numpy as np

from .._pixels.colour import add_change, to_rgb
from .._pixels.filtering import filtered
from .._read.source import Source

Restore = Callable[[Iterable[np.ndarray]], Iterator[np.ndarray]]
Write = Callable[[av.VideoFrame | None, av.VideoFrame], None]

WARM_UP = 16  # frames, after which a restarted stream cannot be told from an unbroken one
BEGINNING, END = -(2**63), 2**63 - 1  # before and after any frame
_QUEUED = 3  # frames on each side of the model
_POLL_SECONDS = 0.1


@dataclass(frozen=True)
class Span:
    """Frames from `start` up to `end`, in the source's ticks."""

    start: int = BEGINNING
    end: int = END


@dataclass
class _Work:
    time: int
    frame: av.VideoFrame
    before: np.ndarray
    after: np.ndarray | None = None


class _Stopped(Exception):
    pass


class Pipeline:
    """`write` gets each restored frame, after its original if the two are to be compared."""

    def __init__(self, source: Source, span: Span, write: Write, *, compare: bool) -> None:
        self._source, self._span, self._write, self._compare = source, span, write, compare
        self._decoded: queue.Queue[_Work | None] = queue.Queue(_QUEUED)
        self._restored: queue.Queue[_Work | None] = queue.Queue(_QUEUED)
        self._ended = threading.Event()
        self._read_failure: BaseException | None = None
        self._write_failure: BaseException | None = None
        self._was_stopped = False

    def run(self, restore: Restore, should_stop: Callable[[], bool]) -> bool:
        """Return whether the whole span is done. Before any error, the frames done are written."""
        reader = threading.Thread(target=self._read, daemon=True)
        writer = threading.Thread(target=self._write_all)
        reader.start()
        writer.start()
        start, end = self._span.start, self._span.end
        held: deque[_Work] = deque()
        passed_end = False
        try:
            with suppress(_Stopped):
                for after in restore(self._inputs(held, should_stop)):
                    work = held.popleft()
                    if start <= work.time < end:
                        work.after = after
                        self._restored.put(work)
                    if passed_end := (held[0] if held else work).time >= end:
                        break
        finally:
            self._ended.set()
            self._restored.put(None)
            writer.join()
            if self._source.is_rereadable:  # else it may be stuck on a silent pipe
                reader.join()
        if failure := self._write_failure or (None if passed_end else self._read_failure):
            raise failure
        return not self._was_stopped

    def _inputs(self, held: deque[_Work], should_stop: Callable[[], bool]) -> Iterator[np.ndarray]:
        while not (should_stop() or self._write_failure):
            with suppress(queue.Empty):
                work = self._decoded.get(timeout=_POLL_SECONDS)
                if work is None:
                    return
                held.append(work)
                yield work.before
        self._was_stopped = True
        if self._source.is_rereadable:  # a later run will give the held frames their neighbours
            raise _Stopped

    def _read(self) -> None:
        try:
            start = None if self._span.start == BEGINNING else self._span.start
            for frame in self._source.frames(start, WARM_UP):
                if not self._offer(_Work(frame.pts or 0, frame, to_rgb(frame))):
                    return
        except Exception as error:
            self._read_failure = error
        self._offer(None)

    def _offer(self, work: _Work | None) -> bool:
        while not self._ended.is_set():
            with suppress(queue.Full):
                self._decoded.put(work, timeout=_POLL_SECONDS)
                return True
        return False

    def _write_all(self) -> None:
        while work := self._restored.get():
            if self._write_failure:  # keep draining, so that the model's thread never blocks
                continue
            try:
                assert work.after is not None
                original = filtered(work.frame) if self._compare else None
                add_change(work.frame, work.before, work.after)
                self._write(original, work.frame)
            except Exception as error:
                self._write_failure = error
