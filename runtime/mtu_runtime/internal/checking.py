"""What a check or a score of a model needs: test clips, tolerances, and a step's insides."""

from .._core.made_up_clip import made_up_tiles, tiled
from .._core.tolerances import FP16, FP32, Tolerances, decibels
from .._native.frames import host_frame
from .._native.scene_cuts import SceneCuts, thumbnail_of
from .._onnx.backend import open_session as open_onnx_session
from .._session.inspection import backend_of, state_outputs, steps_of

__all__ = [
    "FP16",
    "FP32",
    "SceneCuts",
    "Tolerances",
    "backend_of",
    "decibels",
    "host_frame",
    "made_up_tiles",
    "open_onnx_session",
    "state_outputs",
    "steps_of",
    "thumbnail_of",
    "tiled",
]
