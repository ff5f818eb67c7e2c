"""The compiled part of the package: the ONNX Runtime operators, and runtime/cpp/common."""

import ctypes
import os
from functools import cache
from pathlib import Path
from typing import Any

import mtu_runtime

from .._core.errors import DeviceError, FrameError, ModelError, MtuError
from .._core.platform import NATIVE_LIBRARY

_ERRORS = {2: FrameError, 3: ModelError, 6: DeviceError}  # by mtu_status


def installed_file(name: str) -> Path | None:
    """A file that the build adds. An editable install keeps those apart from the sources."""
    places = (Path(folder) / name for folder in mtu_runtime.__path__)
    return next((place for place in places if place.exists()), None)


def library_path() -> Path:
    path = installed_file(NATIVE_LIBRARY)
    if path is None:
        raise MtuError("The native library of mtu-deblur is missing. Install it with pip.")
    return path


@cache
def library() -> ctypes.CDLL:
    return ctypes.CDLL(str(library_path()))


def native_text(name: str) -> str:
    """What a native function with no arguments says."""
    function = getattr(library(), name)
    function.restype = ctypes.c_char_p
    return os.fsdecode(function())


def error_of(status: int) -> MtuError:
    """What a native function's failure stands for."""
    return _ERRORS.get(status, MtuError)(native_text("mtu_native_error"))


def check(status: int) -> None:
    if status:
        raise error_of(status)


class Handle:
    """Owns what mtu_KIND_open makes, and stands for it in a native call."""

    def __init__(self, kind: str, *arguments: Any) -> None:
        self._as_parameter_ = ctypes.c_void_p()
        self._free = getattr(library(), f"mtu_{kind}_close")
        check(getattr(library(), f"mtu_{kind}_open")(ctypes.byref(self._as_parameter_), *arguments))

    def close(self) -> None:
        if pointer := vars(self).pop("_as_parameter_", None):
            self._free(pointer)

    __del__ = close
