"""Deblur streams of frames with an exported MTU model."""

from . import _telemetry  # noqa: F401  before anything starts ONNX Runtime
from ._engine import Engine, Session
from ._errors import DeviceError, FrameError, ModelError, MtuError
from ._version import __version__

__all__ = [
    "DeviceError",
    "Engine",
    "FrameError",
    "ModelError",
    "MtuError",
    "Session",
    "__version__",
]
