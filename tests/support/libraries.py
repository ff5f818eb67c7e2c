"""The C library behind Python's interface, so that one table of cases runs through both."""

import ctypes
import functools
import os
import sys
import warnings
from ctypes import byref, c_char_p, c_double, c_int, c_int64, c_size_t, c_void_p
from pathlib import Path

import numpy as np
import pytest

import mtu_runtime
from mtu_runtime import DeviceError, FrameError, ModelError, MtuError

LANGUAGES = ("python", pytest.param("c", marks=pytest.mark.slow))  # the C library must be compiled
_ONNXRUNTIME = ("libonnxruntime.so.*", "libonnxruntime.*.dylib", "onnxruntime.dll")

_LAYOUTS = ("rgb", "bgr", "rgba", "bgra", "gray", "i420", "nv12", "p010")
_MATRICES = {None: 0, "bt709": 1, "bt601": 6, "bt2020": 9}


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
    library.mtu_engine_notice.restype = library.mtu_session_take_notice.restype = c_char_p
    library.mtu_session_result_tag.restype = library.mtu_session_skipped_frames.restype = c_int64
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


def frame_of(array, layout="rgb"):
    height, width = array.shape[:2]
    height = height * 2 // 3 if layout in ("i420", "nv12", "p010") else height
    numbers = map(c_int, (width, height, array.itemsize))
    return byref(struct(c_void_p(array.ctypes.data), *numbers, c_size_t(), c_int(), c_void_p()))


def planes_of(addresses, strides, shape, size, *, on_gpu=False, stream=None):
    places = (c_void_p * 3)(*addresses), (c_size_t * 3)(*strides)
    numbers = map(c_int, (shape[1], shape[0], size, on_gpu))
    return byref(struct(*places, *numbers, c_void_p(stream)))


def open_engine(model, chosen, handle):
    if isinstance(model, bytes):
        memory = ctypes.create_string_buffer(model)
        call("mtu_engine_open_memory", memory, c_size_t(len(model)), chosen, byref(handle))
        ctypes.memset(memory, 0, len(model))
    else:
        call("mtu_engine_open", os.fsencode(model), chosen, byref(handle))


class CEngine:
    def __init__(self, model, *, threads=None, native=True):
        self.handle, runtime = c_void_p(), c_char_p(bytes(onnxruntime_library()))
        chosen = options(runtime, *map(c_int, (threads or 0, 0, not native, 0)))
        open_engine(model, chosen, self.handle)
        self.notice = c_library().mtu_engine_notice(self.handle).decode()

    def session(self, **chosen):
        return CSession(self, **chosen)

    def close(self):
        if self.handle:
            c_library().mtu_engine_close(self.handle)
        self.handle = None

    __del__ = close  # or the memory promised to it would count against later tests


class CSession:
    handle, like, is_tagged = None, np.zeros((1, 1)), False

    def __init__(
        self, engine, *, layout="rgb", scale=1, strength=1, bits=None, matrix=None, **flags
    ):
        self.handle, self.layout = c_void_p(), layout
        flags = [not flags.pop("scene_cuts", True), flags.pop("full_range", 0), *flags.values()]
        chosen = options(
            c_int(sum(flag << place for place, flag in enumerate(flags))),  # skip_still is last
            c_int((*_LAYOUTS, layout).index(layout)),
            *map(c_double, (scale, strength)),
            *map(c_int, (bits or 0, _MATRICES.get(matrix, matrix))),
        )
        call("mtu_session_open_with", engine.handle, chosen, byref(self.handle))

    def push(self, frame, tag=None):
        if tag is not None:
            call("mtu_session_set_tag", self.handle, c_int64(tag))
            self.is_tagged = True
        if isinstance(frame, tuple):
            output = tuple(np.empty_like(plane, order="C") for plane in frame)
        else:
            frame = output = np.array(frame, order="C")  # a copy, restored in place
        results = self._results_of("mtu_session_push", frame, output)
        self.like = output
        return results

    def flush(self):
        is_split = isinstance(self.like, tuple)
        output = tuple(map(np.empty_like, self.like)) if is_split else np.empty_like(self.like)
        results = self._results_of("mtu_session_flush", output)
        return results and results + self.flush()

    def _results_of(self, function, *frames):
        def described(frame):
            if not isinstance(frame, tuple):
                return frame_of(frame, self.layout)
            addresses, strides = zip(*((p.ctypes.data, p.strides[0]) for p in frame), strict=True)
            return planes_of(addresses, strides, frame[0].shape, frame[0].itemsize)

        ready, output = c_int(), frames[-1]
        function += "_planes" if isinstance(output, tuple) else ""
        call(function, self.handle, *map(described, frames), byref(ready))
        if notice := c_library().mtu_session_take_notice(self.handle):
            warnings.warn(notice.decode(), stacklevel=3)
        tag = c_library().mtu_session_result_tag(self.handle)
        return [(output, tag) if self.is_tagged else output] * ready.value

    strength = property(fset=lambda s, x: call("mtu_session_set_strength", s.handle, c_double(x)))
    skipped_frames = property(lambda self: c_library().mtu_session_skipped_frames(self.handle))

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
