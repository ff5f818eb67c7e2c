"""Loading our native library, which holds the CPU operators and runtime/cpp/common."""

import ctypes
import os
from functools import cache
from pathlib import Path
from typing import Any

import mtu_runtime

from .._core.errors import DeviceError, FrameError, ModelError, MtuError
from .._core.platform import NATIVE_LIBRARY
from .declarations import SIGNATURES

_ERROR_OF_STATUS = {2: FrameError, 3: ModelError, 6: DeviceError}


def installed_file(name: str) -> Path | None:
    """Find a file that the build adds. An editable install keeps those apart from the sources."""
    places = (Path(folder) / name for folder in mtu_runtime.__path__)
    return next((place for place in places if place.exists()), None)


def library_path() -> Path:
    path = installed_file(NATIVE_LIBRARY)
    if path is None:
        raise MtuError("The native library of mtu-deblur is missing. Install it with pip.")
    return path


@cache
def library() -> ctypes.CDLL:
    """The native library, with the types of every function declared."""
    loaded = ctypes.CDLL(str(library_path()))
    for name, (result, *arguments) in SIGNATURES.items():
        function = getattr(loaded, name)
        function.restype, function.argtypes = result, arguments
    return loaded


def instruction_set() -> str:
    """The name of the vector instructions that our CPU operators use on this machine."""
    return os.fsdecode(library().mtu_instruction_set())


def usable_cores() -> int:
    """How many cores the process's affinity and its container's quota allow."""
    return int(library().mtu_usable_cores())


def error_of(status: int) -> MtuError:
    """The exception for the status that a native function has just returned on this thread."""
    return _ERROR_OF_STATUS.get(status, MtuError)(os.fsdecode(library().mtu_native_error()))


def check(status: int) -> None:
    if status:
        raise error_of(status)


class Handle:
    """Owns the C++ object that mtu_KIND_open makes, and stands for it in a native call."""

    def __init__(self, kind: str, *arguments: Any) -> None:
        self._free = getattr(library(), f"mtu_{kind}_close")
        self._as_parameter_ = ctypes.c_void_p()
        check(getattr(library(), f"mtu_{kind}_open")(self._as_parameter_, *arguments))

    def close(self) -> None:
        if pointer := vars(self).pop("_as_parameter_", None):
            self._free(pointer)

    __del__ = close
