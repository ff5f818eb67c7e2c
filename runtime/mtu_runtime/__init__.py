"""Deblur streams of frames with an exported MTU model."""

from ._core import telemetry as _telemetry  # noqa: F401  must come before ONNX Runtime starts
from ._core.errors import DeviceError, FrameError, ModelError, MtuError
from ._core.version import __version__
from ._session.engine import Engine, Session

__all__ = [
    "DeviceError",
    "Engine",
    "FrameError",
    "ModelError",
    "MtuError",
    "Session",
    "__version__",
]
