"""Options, notices and safe writing, for the commands."""

from .._commands.launching import launch
from .._commands.options import (
    Device,
    DeviceOption,
    GpuOption,
    JsonOption,
    NativeOption,
    ThreadsOption,
    open_engine,
)
from .._commands.scale_options import SCALE_HELP, ScaleOption, StrengthOption, parse_frame_options
from .._core.console import (
    INTERRUPTED,
    describe,
    is_debugging,
    notice,
    parse_size,
    printable,
    progress_bar,
)
from .._core.errors import listed
from .._core.files import require_model_file, write_whole

__all__ = [
    "INTERRUPTED",
    "SCALE_HELP",
    "Device",
    "DeviceOption",
    "GpuOption",
    "JsonOption",
    "NativeOption",
    "ScaleOption",
    "StrengthOption",
    "ThreadsOption",
    "describe",
    "is_debugging",
    "launch",
    "listed",
    "notice",
    "open_engine",
    "parse_frame_options",
    "parse_size",
    "printable",
    "progress_bar",
    "require_model_file",
    "write_whole",
]
