"""Frames and sessions, beyond the public interface."""

from .._native.frame_options import FrameOptions
from .._native.frames import check_size, padded_side, padded_to_cells
from .._native.scene_cuts import scene_cuts_in
from .._native.stillness import skipped_frames
from .._session.engine_info import EngineInfo
from .._session.inspection import prepare_session

__all__ = [
    "EngineInfo",
    "FrameOptions",
    "check_size",
    "padded_side",
    "padded_to_cells",
    "prepare_session",
    "scene_cuts_in",
    "skipped_frames",
]
