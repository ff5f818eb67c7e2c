"""What a command needs: its start, its options, its progress bars and its failures."""

from .._commands.failures import INTERRUPTED, describe_error, is_debugging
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
    StacksOption,
    StrengthOption,
    ThreadsOption,
    chosen_model,
    parse_frame_options,
    parse_size,
)
from .._commands.progress_bars import progress_bar

__all__ = [
    "INTERRUPTED",
    "SCALE_HELP",
    "Device",
    "DeviceOption",
    "GpuOption",
    "JsonOption",
    "NativeOption",
    "ScaleOption",
    "StacksOption",
    "StrengthOption",
    "ThreadsOption",
    "chosen_model",
    "describe_error",
    "is_debugging",
    "launch",
    "open_engine",
    "parse_frame_options",
    "parse_size",
    "progress_bar",
]
