"""Frames and sessions, beyond the public interface."""

from .._core.files import is_plan
from .._core.made_up_clip import made_up_tiles, tiled
from .._core.tolerances import FP16, FP32, Tolerances, decibels
from .._native.frame_options import FrameOptions
from .._native.frames import check_size, host_frame, padded_side
from .._native.library import library
from .._native.scene_cuts import SceneCuts, thumbnail_of
from .._onnx.backend import open_session
from .._session.engine_info import EngineInfo
from .._session.inspection import backend_of, prepare_session, state_outputs, steps_of
from .._session.inspection import prepare_session as prepare

__all__ = [
    "FP16",
    "FP32",
    "EngineInfo",
    "FrameOptions",
    "SceneCuts",
    "Tolerances",
    "backend_of",
    "check_size",
    "decibels",
    "host_frame",
    "is_plan",
    "library",
    "made_up_tiles",
    "open_session",
    "padded_side",
    "prepare",
    "prepare_session",
    "state_outputs",
    "steps_of",
    "thumbnail_of",
    "tiled",
]
