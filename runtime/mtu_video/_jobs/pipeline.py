"""Decoding, restoring and encoding at once, on three threads with bounded queues between them."""

import math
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
_LONGEST_CATCHING_UP = 0.5  # After this many seconds with no frame, the model takes a late one.
_LONGEST_LAST_STEP = 1  # A slower model gives up a live input's held frames at Ctrl-C.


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
    is_skipped: bool = False


class _Break:
    """It stands between two clips of the source."""


class _Stopped(Exception):
    pass


class Pipeline:
    """One span's way from the source, through the model, to `write`.

    `write` gets each restored frame as its second argument. The first is the original frame if
    the two are to be compared. The time that each stage takes is added to `stages`.
    `on_skipped` gets the time of each frame that was skipped as still, just before it is written.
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
        on_skipped: Callable[[int], None] = lambda _: None,
    ) -> None:
        self._source, self._span, self._write = source, span, write
        self._compare, self._keep_sizes, self._watch = compare, keep_sizes, watch
        self._on_skipped = on_skipped
        self._stages = stages or dict.fromkeys(STAGES, 0.0)
        self._decoded: queue.Queue[_Work | _Break | None] = queue.Queue(_QUEUED)
        self._restored: queue.Queue[_Work | None] = queue.Queue(_QUEUED)
        # The system takes as long to hand out a new 4K array as we take to fill it.
        self._spare_arrays: deque[np.ndarray] = deque()
        self._bands = BandThreads()
        self._ended = threading.Event()
        self._read_failure: BaseException | None = None
        self._write_failure: BaseException | None = None
        self._was_stopped = False
        self._step_seconds = 0.0  # how long the model was busy with its last frame
        self._idle_since = math.inf

    def run(
        self,
        restore: Restore,
        should_stop: Callable[[], bool],
        skipped: Callable[[], int] = lambda: 0,
    ) -> bool:
        """Return whether the whole span is done. Before any error, the frames done are written.

        `skipped` counts the still frames among the results that `restore` has given.
        """
        reader = threading.Thread(target=self._read, daemon=True)
        writer = threading.Thread(target=self._write_all)
        reader.start()
        writer.start()
        passed_end = False
        try:
            with suppress(_Stopped), self.timing("model"):
                passed_end = self._restore(restore, should_stop, skipped)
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

    def _restore(
        self, restore: Restore, should_stop: Callable[[], bool], skipped: Callable[[], int]
    ) -> bool:
        """Return whether the source goes on past the end of the span."""
        start, end = self._span.start, self._span.end
        held: deque[_Work] = deque()
        counted = skipped()
        # The frames of a clip share one size, so each change of size begins a new clip.
        for _, clip in groupby(self._inputs(held, should_stop), key=_shape_of):
            for after in restore(frame for frame in clip if frame is not None):
                work = held.popleft()
                work.is_skipped, counted = skipped() > counted, skipped()
                if start <= work.time < end:
                    work.after = after
                    with self.timing("model", -1):
                        self._restored.put(work)
                else:
                    self._spare_arrays.append(work.before)
                if (held[0] if held else work).time >= end:
                    return True
        return False

    def _inputs(
        self, held: deque[_Work], should_stop: Callable[[], bool]
    ) -> Iterator[np.ndarray | None]:
        """The frames for the model, with None at each break in the source."""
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
            if isinstance(work, _Break):
                yield None
            elif self._is_dropped(work.frame):
                self._spare_arrays.append(work.before)
            else:
                held.append(work)
                began, self._idle_since = time.perf_counter(), math.inf
                yield work.before
                self._idle_since = time.perf_counter()
                self._step_seconds = self._idle_since - began
        self._was_stopped = True
        if self._source.is_rereadable:  # A later run will give the held frames their neighbours.
            raise _Stopped
        if self._source.is_live and self._step_seconds > _LONGEST_LAST_STEP:
            raise _Stopped

    def _is_dropped(self, frame: av.VideoFrame) -> bool:
        """Where even the decoder is too slow, every frame is late, and some must still be shown."""
        is_starving = time.perf_counter() - self._idle_since > _LONGEST_CATCHING_UP
        return not is_starving and self._source.drops(frame, self._step_seconds)

    def _read(self) -> None:
        try:
            start = None if self._span.start == BEGINNING else self._span.start
            for frames in self._source.clips(start, WARM_UP, keep_sizes=self._keep_sizes):
                while frame := self._next_frame(frames):
                    if not (self._is_dropped(frame) or self._offer(self._work_on(frame))):
                        return
                if self._source.is_live and not self._offer(_Break()):
                    return
        except Exception as error:
            self._read_failure = error
        self._offer(None)

    def _work_on(self, frame: av.VideoFrame) -> _Work:
        with self.timing("to_rgb"):
            spare = self._spare_arrays.pop() if self._spare_arrays else None
            return _Work(frame.pts or 0, frame, to_rgb(frame, spare, self._bands))

    def _next_frame(self, frames: Iterator[av.VideoFrame]) -> av.VideoFrame | None:
        with self.timing("decode"):
            waited = self._source.seconds_waited
            try:
                return next(frames, None)
            finally:  # An input that is being overwritten gives false frames, errors and ends.
                self._stages["decode"] -= self._source.seconds_waited - waited
                if self._watch:
                    self._watch.glance()

    def _offer(self, work: _Work | _Break | None) -> bool:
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
                if work.is_skipped:
                    self._on_skipped(work.time)
                with self.timing("encode"):
                    self._write(original, work.frame)
            except Exception as error:
                self._write_failure = error


def _shape_of(frame: np.ndarray | None) -> tuple[int, ...]:
    return () if frame is None else frame.shape
