"""One clip's way through a stream, as runtime/cpp/common/clip_window.h decides it."""

import ctypes
from collections.abc import Iterator

import numpy as np

from .backend import Pending, Stream
from .frames import Frame
from .library import library

DELAY = 2  # frames that a step reads ahead


class _Step(ctypes.Structure):
    _fields_ = (("window", ctypes.c_int * (2 * DELAY + 1)), ("first", ctypes.c_int))


class Clip:
    def __init__(self, stream: Stream, *, scene_cuts: bool) -> None:
        self._stream, self._scene_cuts = stream, scene_cuts
        self._window = np.zeros(library().mtu_window_bytes(), np.uint8).ctypes

    @property
    def holds_frames(self) -> bool:
        return bool(library().mtu_window_held(self._window))

    def add(self, frame: Frame) -> Pending | None:
        slot = library().mtu_window_next_slot(self._window)
        thumbnail = self._stream.store(slot, frame, thumbnail=self._scene_cuts)
        due = library().mtu_window_add(
            self._window, None if thumbnail is None else thumbnail.ctypes
        )
        return self._step() if due else None

    def finish(self) -> Iterator[Pending]:
        while self.holds_frames:
            yield self._step()

    def _step(self) -> Pending:
        step = _Step()
        library().mtu_window_take_step(self._window, ctypes.byref(step))
        return self._stream.step(list(step.window), first=bool(step.first))
