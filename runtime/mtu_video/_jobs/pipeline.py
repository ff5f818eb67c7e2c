"""Decoding, restoring and encoding at once, on three threads with bounded queues between them."""

import queue
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import groupby

import av
import numpy as np

from .._pixels.colour import BandThreads, add_change, to_rgb
from .._pixels.filtering import filtered
from .._read.errors import ReadError
from .._read.source import Source
from .identity import InputWatch
from .report import STAGES

Restore = Callable[[Iterable[np.ndarray]], Iterator[np.ndarray]]
Write = Callable[[av.VideoFrame | None, av.VideoFrame], None]

WARM_UP = 16  # After this many frames, a restarted stream cannot be told from an unbroken one.
BEGINNING, END = -(2**63), 2**63 - 1  # These times lie before and after any frame.
_QUEUED = 3  # This many frames may wait on each side of the model.
_POLL_SECONDS = 0.1


@dataclass(frozen=True)
class Span:
    """The frames from `start` up to `end`, in the source's ticks."""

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
    """One span's way from the source, through the model, to `write`.

    `write` gets each restored frame as its second argument. The first is the original frame if
    the two are to be compared. The time that each stage takes is added to `stages`.
    """

    def __init__(
        self,
        source: Source,
        span: Span,
        write: Write,
        *,
        compare: bool,
        keep_sizes: bool = False,
        watch: InputWatch | None = None,
        stages: dict[str, float] | None = None,
    ) -> None:
        self._source, self._span, self._write = source, span, write
        self._compare, self._keep_sizes, self._watch = compare, keep_sizes, watch
        self._stages = stages or dict.fromkeys(STAGES, 0.0)
        self._decoded: queue.Queue[_Work | None] = queue.Queue(_QUEUED)
        self._restored: queue.Queue[_Work | None] = queue.Queue(_QUEUED)
        # The system takes as long to hand out a new 4K array as we take to fill it.
        self._spare_arrays: deque[np.ndarray] = deque()
        self._bands = BandThreads()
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
        passed_end = False
        try:
            with suppress(_Stopped), self.timing("model"):
                passed_end = self._restore(restore, should_stop)
        finally:
            self._ended.set()
            self._restored.put(None)
            writer.join()
            if self._source.is_rereadable:  # The reader of a pipe may be stuck waiting for it.
                reader.join()
            self._bands.close()
        if failure := self._write_failure or (None if passed_end else self._read_failure):
            raise failure
        return not self._was_stopped

    @contextmanager
    def timing(self, stage: str, sign: int = 1) -> Iterator[None]:
        """Add the block's time to a stage, or take it off with a `sign` of -1."""
        began = time.perf_counter()
        try:
            yield
        finally:
            self._stages[stage] += sign * (time.perf_counter() - began)

    def _restore(self, restore: Restore, should_stop: Callable[[], bool]) -> bool:
        """Return whether the source goes on past the end of the span."""
        start, end = self._span.start, self._span.end
        held: deque[_Work] = deque()
        # The frames of a clip share one size, so each change of size begins a new clip.
        for _, clip in groupby(self._inputs(held, should_stop), key=np.shape):
            for after in restore(clip):
                work = held.popleft()
                if start <= work.time < end:
                    work.after = after
                    with self.timing("model", -1):
                        self._restored.put(work)
                else:
                    self._spare_arrays.append(work.before)
                if (held[0] if held else work).time >= end:
                    return True
        return False

    def _inputs(self, held: deque[_Work], should_stop: Callable[[], bool]) -> Iterator[np.ndarray]:
        while not (should_stop() or self._write_failure):
            try:
                with self.timing("model", -1):
                    work = self._decoded.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                continue
            if work is None:
                if isinstance(self._read_failure, ReadError):
                    break
                return
            held.append(work)
            yield work.before
        self._was_stopped = True
        if self._source.is_rereadable:  # A later run will give the held frames their neighbours.
            raise _Stopped

    def _read(self) -> None:
        try:
            start = None if self._span.start == BEGINNING else self._span.start
            frames = self._source.frames(start, WARM_UP, keep_sizes=self._keep_sizes)
            while frame := self._next_frame(frames):
                with self.timing("to_rgb"):
                    spare = self._spare_arrays.pop() if self._spare_arrays else None
                    rgb = to_rgb(frame, spare, self._bands)
                if not self._offer(_Work(frame.pts or 0, frame, rgb)):
                    return
        except Exception as error:
            self._read_failure = error
        self._offer(None)

    def _next_frame(self, frames: Iterator[av.VideoFrame]) -> av.VideoFrame | None:
        with self.timing("decode"):
            try:
                return next(frames, None)
            finally:  # An input that is being overwritten gives false frames, errors and ends.
                if self._watch:
                    self._watch.glance()

    def _offer(self, work: _Work | None) -> bool:
        while not self._ended.is_set():
            with suppress(queue.Full):
                self._decoded.put(work, timeout=_POLL_SECONDS)
                return True
        return False

    def _write_all(self) -> None:
        while work := self._restored.get():
            if self._write_failure:  # The queue must still drain, or the model's thread blocks.
                continue
            try:
                assert work.after is not None
                with self.timing("add_change"):
                    original = filtered(work.frame) if self._compare else None
                    add_change(work.frame, work.before, work.after, self._bands)
                self._spare_arrays.append(work.before)
                with self.timing("encode"):
                    self._write(original, work.frame)
            except Exception as error:
                self._write_failure = error
