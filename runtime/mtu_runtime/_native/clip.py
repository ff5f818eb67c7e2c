"""One clip's way through a stream, as runtime/cpp/common/frames/clip_window.h decides it."""

import ctypes
from collections.abc import Iterator

from .backend import Pending, Stream
from .declarations import Step
from .frames import Frame
from .library import library

DELAY = 2  # frames that a step reads ahead


class Clip:
    def __init__(self, stream: Stream, *, scene_cuts: bool) -> None:
        self._stream, self._scene_cuts = stream, scene_cuts
        self._window = ctypes.create_string_buffer(library().mtu_window_bytes())

    @property
    def holds_frames(self) -> bool:
        return bool(library().mtu_window_held(self._window))

    def add(self, frame: Frame) -> Pending | None:
        """Store a frame, and start the step that it makes possible, if any."""
        slot = library().mtu_window_next_slot(self._window)
        thumbnail = self._stream.store(slot, frame, thumbnail=self._scene_cuts)
        address = None if thumbnail is None else thumbnail.ctypes.data
        return self._step() if library().mtu_window_add(self._window, address) else None

    def finish(self) -> Iterator[Pending]:
        while self.holds_frames:
            yield self._step()

    def _step(self) -> Pending:
        step = Step()
        library().mtu_window_take_step(self._window, step)
        return self._stream.step(list(step.window), first=bool(step.first))
