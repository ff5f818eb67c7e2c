"""The compiled part of the package: the ONNX Runtime operators and the scene-cut detector."""

import ctypes
from functools import cache
from pathlib import Path

import mtu_runtime

from ._errors import MtuError


def installed_file(name: str) -> Path | None:
    """A file that the build adds. An editable install keeps those apart from the sources."""
    places = (Path(folder) / name for folder in mtu_runtime.__path__)
    return next((place for place in places if place.exists()), None)


def library_path() -> Path:
    path = installed_file("libmtu_native.so")
    if path is None:
        raise MtuError("The native library of mtu-deblur is missing. Install it with pip.")
    return path


@cache
def library() -> ctypes.CDLL:
    return ctypes.CDLL(str(library_path()))
