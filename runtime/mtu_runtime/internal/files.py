"""Finding a model's files, and writing files so that nothing is lost."""

from .._core.files import (
    PLAN_SUFFIXES,
    advice_for,
    is_plan,
    onnx_file_of,
    replacing,
    require_model_file,
    write_error,
    write_whole,
)

__all__ = [
    "PLAN_SUFFIXES",
    "advice_for",
    "is_plan",
    "onnx_file_of",
    "replacing",
    "require_model_file",
    "write_error",
    "write_whole",
]
