"""The exported model's contract."""

from .._native.model_format import (
    CELL,
    DISPLACEMENT,
    EXPORT_AGAIN,
    FIRST,
    FRAME_INPUTS,
    FULL_SIZE,
    PLUGIN_NAMESPACE,
    PLUGIN_VERSION,
    QUARTER_SIZE,
    RESTORED,
    ModelInfo,
    resolved_shape,
)

__all__ = [
    "CELL",
    "DISPLACEMENT",
    "EXPORT_AGAIN",
    "FIRST",
    "FRAME_INPUTS",
    "FULL_SIZE",
    "PLUGIN_NAMESPACE",
    "PLUGIN_VERSION",
    "QUARTER_SIZE",
    "RESTORED",
    "ModelInfo",
    "resolved_shape",
]
