"""Scene cuts, found by the code that the C++ library uses: runtime/cpp/common/scene_cuts.cpp."""

import ctypes

import numpy as np

from .frames import Frame
from .library import library


def thumbnail_bytes() -> int:
    return int(library().mtu_thumbnail_bytes())


def thumbnail_of(frame: Frame) -> np.ndarray:
    thumbnail = np.empty(thumbnail_bytes(), np.uint8)
    library().mtu_make_thumbnail(ctypes.byref(frame.raw), thumbnail.ctypes)
    return thumbnail


class SceneCuts:
    def __init__(self) -> None:
        self._state = np.zeros(library().mtu_scene_cuts_bytes(), np.uint8)

    def is_cut(self, thumbnail: np.ndarray) -> bool:
        return bool(library().mtu_is_cut(self._state.ctypes, thumbnail.ctypes))
