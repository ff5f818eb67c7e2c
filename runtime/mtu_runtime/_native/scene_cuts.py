"""Finding scene cuts, with the code of runtime/cpp/common/frames/scene_cuts.cpp."""

import ctypes

import numpy as np

from .frames import Frame
from .library import library


def thumbnail_bytes() -> int:
    return int(library().mtu_thumbnail_bytes())


def thumbnail_of(frame: Frame) -> np.ndarray:
    thumbnail = np.empty(thumbnail_bytes(), np.uint8)
    library().mtu_make_thumbnail(frame.raw, thumbnail.ctypes.data)
    return thumbnail


class SceneCuts:
    def __init__(self) -> None:
        self._state = ctypes.create_string_buffer(library().mtu_scene_cuts_bytes())

    def is_cut(self, thumbnail: np.ndarray) -> bool:
        """Whether this frame, the next of the clip, starts a new shot."""
        return bool(library().mtu_is_cut(self._state, thumbnail.ctypes.data))
