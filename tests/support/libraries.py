"""The C library behind Python's interface, so that one table of cases runs through both."""

import ctypes
import functools
import os
import sys
from ctypes import byref, c_char_p, c_double, c_int, c_size_t, c_void_p
from pathlib import Path

import numpy as np
import pytest

import mtu_runtime
from mtu_runtime import DeviceError, FrameError, ModelError, MtuError

LANGUAGES = ("python", pytest.param("c", marks=pytest.mark.slow))  # the C library must be compiled
_ONNXRUNTIME = ("libonnxruntime.so.*", "libonnxruntime.*.dylib", "onnxruntime.dll")


def engine_class(language):
    return functools.partial(mtu_runtime.Engine, device="cpu") if language == "python" else CEngine


def onnxruntime_library():
    folder = Path(sys.modules["onnxruntime"].__file__).parent / "capi"
    return next(path for name in _ONNXRUNTIME for path in folder.glob(name))


@functools.cache
def c_library():
    """A test builds it once, and its child processes find it through the variable."""
    if "MTU_TEST_LIBRARY" not in os.environ:
        from .tools import cmake_build

        built = cmake_build("plain", "-DTENSORRT_ROOT=") / "runtime" / "cpp" / "libmtu.so"
        os.environ["MTU_TEST_LIBRARY"] = str(built)
    library = ctypes.CDLL(os.environ["MTU_TEST_LIBRARY"])
    library.mtu_last_error.restype = library.mtu_version.restype = c_char_p
    library.mtu_engine_notice.restype = c_char_p
    return library


def call(name, *arguments):
    if status := getattr(c_library(), name)(*arguments):
        error = {2: FrameError, 3: ModelError, 6: DeviceError}.get(status, MtuError)
        raise error(c_library().mtu_last_error().decode())


def struct(*members):
    """A C struct with these values, in this order."""
    fields = [(f"member_{index}", type(member)) for index, member in enumerate(members)]
    return type("Struct", (ctypes.Structure,), {"_fields_": fields})(*members)


def options(*members):
    made = struct(c_size_t(), *members)
    made.member_0 = ctypes.sizeof(made)
    return byref(made)


def frame_of(array):
    height, width, _ = array.shape
    numbers = map(c_int, (width, height, array.itemsize))
    return byref(struct(c_void_p(array.ctypes.data), *numbers, c_size_t(), c_int(), c_void_p()))


class CEngine:
    def __init__(self, model, *, threads=None, native=True):
        self.handle, runtime = c_void_p(), c_char_p(bytes(onnxruntime_library()))
        chosen = options(runtime, *map(c_int, (threads or 0, 0, not native, 0)))
        call("mtu_engine_open", os.fsencode(model), chosen, byref(self.handle))
        self.notice = c_library().mtu_engine_notice(self.handle).decode()

    def session(self, **chosen):
        return CSession(self, **chosen)

    def close(self):
        if self.handle:
            c_library().mtu_engine_close(self.handle)
        self.handle = None

    __del__ = close  # or the memory promised to it would count against later tests


class CSession:
    def __init__(self, engine, *, scene_cuts=True, layout="rgb", scale=1, strength=1):
        self.handle = c_void_p()
        number = {"rgb": 0, "bgr": 1, "rgba": 2, "bgra": 3}.get(layout, 4)
        chosen = options(c_int(not scene_cuts), c_int(number), c_double(scale), c_double(strength))
        call("mtu_session_open_with", engine.handle, chosen, byref(self.handle))

    def push(self, frame):
        frame, ready = np.array(frame, order="C"), c_int()  # a copy, restored in place
        call("mtu_session_push", self.handle, frame_of(frame), frame_of(frame), byref(ready))
        self.like = frame
        return [frame] if ready else []

    def flush(self):
        frame, ready = np.empty_like(getattr(self, "like", [[[0]]])), c_int()
        call("mtu_session_flush", self.handle, frame_of(frame), byref(ready))
        return [frame, *self.flush()] if ready else []

    def reset(self):
        call("mtu_session_reset", self.handle)

    def close(self):
        if self.handle:
            c_library().mtu_session_close(self.handle)
        self.handle = None

    __del__ = close


def pushed(session, frames):
    return [out for frame in frames for out in session.push(frame)] + session.flush()


def restored(engine, frames, **chosen):
    session = engine.session(**chosen)
    try:
        return np.array(pushed(session, frames))
    finally:
        session.close()
