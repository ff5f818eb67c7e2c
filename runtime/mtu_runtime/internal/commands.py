"""Options, notices and safe writing, for the commands."""

from .._console import INTERRUPTED, notice, parse_size, progress_bar
from .._errors import listed
from .._files import require_model_file, write_whole
from .._options import (
    Device,
    DeviceOption,
    GpuOption,
    JsonOption,
    NativeOption,
    ThreadsOption,
    open_engine,
)
from .._scale_options import ScaleOption, StrengthOption, parse_treatment

__all__ = [
    "INTERRUPTED",
    "Device",
    "DeviceOption",
    "GpuOption",
    "JsonOption",
    "NativeOption",
    "ScaleOption",
    "StrengthOption",
    "ThreadsOption",
    "listed",
    "notice",
    "open_engine",
    "parse_size",
    "parse_treatment",
    "progress_bar",
    "require_model_file",
    "write_whole",
]
