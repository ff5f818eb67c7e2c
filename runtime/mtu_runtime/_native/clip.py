"""One clip's way through a stream, as runtime/cpp/common/frames/clip_window.h decides it."""

import ctypes
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from .backend import Pending, Stream
from .declarations import Questions, Step
from .frames import Frame
from .inspection import DepthWatch
from .library import check, library

DELAY = 2  # frames that a step reads ahead


@dataclass(frozen=True)
class Result:
    """Calling it waits for a restored frame, and returns it in the form that it was given in."""

    pending: Pending
    pack: Callable[[Any], Any]
    skipped: bool

    def __call__(self) -> Any:
        return self.pack(self.pending())


class Clip:
    def __init__(
        self,
        stream: Stream,
        *,
        scene_cuts: bool,
        skip_still: bool = False,
        depth_watch: DepthWatch | None = None,
    ) -> None:
        self._stream, self._depth_watch = stream, depth_watch
        self._scene_cuts, self._skip_still = bool(scene_cuts), bool(skip_still)
        self._window = ctypes.create_string_buffer(library().mtu_window_bytes())
        self._packs: deque[Callable[[Any], Any]] = deque()  # of the held frames

    @property
    def holds_frames(self) -> bool:
        return bool(library().mtu_window_held(self._window))

    def add(self, frame: Frame, strength: float = 1.0) -> Result | None:
        """Store a frame, and start the step that it makes possible, if any."""
        watch = self._depth_watch if self._depth_watch and self._depth_watch.is_watching else None
        values = bool(watch or library().mtu_can_be_implausible(frame.raw))
        questions = Questions(values, self._scene_cuts, self._skip_still)
        slot = library().mtu_window_next_slot(self._window)
        inspection = self._stream.store(slot, frame, questions)
        if values:
            check(library().mtu_check_values(frame.raw, inspection.survey))
        if watch:
            watch.add(inspection.survey)
        self._packs.append(frame.pack)
        is_due = library().mtu_window_add(self._window, inspection.address, questions)
        return self._step(strength) if is_due else None

    def finish(self, strength: float = 1.0) -> Iterator[Result]:
        if self._depth_watch:
            self._depth_watch.end_clip()
        while self.holds_frames:
            yield self._step(strength)

    def _step(self, strength: float) -> Result:
        step = Step()
        library().mtu_window_take_step(self._window, step)
        pending = self._stream.step(step, float(strength) * step.share)
        return Result(pending, self._packs.popleft(), bool(step.skipped))
