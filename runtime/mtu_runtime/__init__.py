"""Deblur streams of frames with an exported MTU model."""

from ._engine import Engine, Session
from ._errors import DeviceError, FrameError, ModelError, MtuError

__all__ = ["DeviceError", "Engine", "FrameError", "ModelError", "MtuError", "Session"]
