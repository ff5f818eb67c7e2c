"""The exported model's contract, and a reader that holds a file to it."""

from .._native.model_format import (
    CELL,
    DISPLACEMENT,
    EXPORT_AGAIN,
    FIRST,
    FRAME_INPUTS,
    FULL_SIZE,
    MATCH_WINDOW,
    PLUGIN_NAMESPACE,
    PLUGIN_VERSION,
    QUARTER_SIZE,
    RESTORED,
    SEARCH_RADIUS,
    STORED_DIGEST,
    ModelInfo,
    resolved_shape,
)
from .._onnx.model import OnnxFile, read_onnx

__all__ = [
    "CELL",
    "DISPLACEMENT",
    "EXPORT_AGAIN",
    "FIRST",
    "FRAME_INPUTS",
    "FULL_SIZE",
    "MATCH_WINDOW",
    "PLUGIN_NAMESPACE",
    "PLUGIN_VERSION",
    "QUARTER_SIZE",
    "RESTORED",
    "SEARCH_RADIUS",
    "STORED_DIGEST",
    "ModelInfo",
    "OnnxFile",
    "read_onnx",
    "resolved_shape",
]
