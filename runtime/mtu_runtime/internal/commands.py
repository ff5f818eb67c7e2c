"""What a command needs: its start, its options, its progress bars and its failures."""

from .._commands.failures import INTERRUPTED, describe_error, is_debugging
from .._commands.failures import describe_error as describe
from .._commands.launching import launch
from .._commands.opening import open_engine
from .._commands.options import (
    SCALE_HELP,
    Device,
    DeviceOption,
    GpuOption,
    JsonOption,
    NativeOption,
    ScaleOption,
    StrengthOption,
    ThreadsOption,
    parse_frame_options,
    parse_size,
)
from .._commands.progress_bars import progress_bar
from .._core.console import notice, printable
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
    "describe_error",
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
