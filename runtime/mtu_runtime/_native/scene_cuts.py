"""Finding scene cuts, with the code of runtime/cpp/common/frames/scene_cuts.cpp."""

import ctypes
from collections.abc import Iterable

import numpy as np

from .declarations import Questions
from .frames import Frame, host_frame
from .inspection import Inspection, inspection_of
from .library import library


def thumbnail_of(frame: Frame) -> Inspection:
    return inspection_of(frame, Questions(thumbnail=True))


class SceneCuts:
    def __init__(self) -> None:
        self._state = ctypes.create_string_buffer(library().mtu_scene_cuts_bytes())

    def is_cut(self, thumbnail: Inspection) -> bool:
        """Whether this frame, the next of the clip, starts a new shot."""
        return bool(library().mtu_is_cut(self._state, thumbnail.address))


def scene_cuts_in(frames: Iterable[np.ndarray]) -> list[bool]:
    """Which RGB frames of a clip a session would take for the start of a new shot."""
    cuts = SceneCuts()
    return [cuts.is_cut(thumbnail_of(host_frame(frame))) for frame in frames]
