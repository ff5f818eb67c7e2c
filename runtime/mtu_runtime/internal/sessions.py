"""Frames, sessions and back ends, below the public interface."""

from .._engine_info import EngineInfo
from .._frames import check_size, host_frame, padded_side
from .._loading import is_plan
from .._made_up_clip import made_up_tiles, tiled
from .._native import library
from .._onnx_backend import open_session
from .._scene_cuts import SceneCuts, thumbnail_of
from .._tolerances import FP16, FP32, Tolerances, decibels
from .._tooling import backend_of, state_outputs, steps_of
from .._treatment import Treatment

__all__ = [
    "FP16",
    "FP32",
    "EngineInfo",
    "SceneCuts",
    "Tolerances",
    "Treatment",
    "backend_of",
    "check_size",
    "decibels",
    "host_frame",
    "is_plan",
    "library",
    "made_up_tiles",
    "open_session",
    "padded_side",
    "state_outputs",
    "steps_of",
    "thumbnail_of",
    "tiled",
]
