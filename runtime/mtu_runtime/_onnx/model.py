"""An ONNX file, and the decisions about running it: runtime/cpp/common/onnx_model.h."""

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import POINTER, byref, c_char_p, c_int
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import onnxruntime

from .._core.errors import MtuError
from .._native.conversion import Conversion
from .._native.library import Handle, check, error_of, library
from .._native.memory import Needs


class State(NamedTuple):
    input: str
    output: str  # which feeds the input at the next step
    shape: tuple[int, ...]
    dtype: type[np.floating]
    in_place: bool  # see Note [Where the state lives]


class _RawState(ctypes.Structure):
    _fields_ = (
        ("input", c_char_p),
        ("output", c_char_p),
        ("shape", ctypes.c_int64 * 4),
        ("half", c_int),
        ("in_place", c_int),
    )


_TakeState = ctypes.CFUNCTYPE(None, POINTER(_RawState))


class _Setup(ctypes.Structure):
    _fields_ = (
        *((name, c_int) for name in ("threads", "log_level", "memory_pattern", "memory_pool")),
        ("entries", POINTER(c_char_p * 2)),
    )


class OnnxModel(Handle):
    """Making one refuses a file that is damaged, foreign or newer than this release."""

    def __init__(self, path: Path, *, native: bool) -> None:
        super().__init__("onnx", os.fsencode(path), bool(native))

    def content(self) -> bytes:
        data, size = ctypes.c_void_p(), ctypes.c_size_t()
        library().mtu_onnx_bytes(self, byref(data), byref(size))
        return ctypes.string_at(data, size.value)

    def states(self, conversion: Conversion) -> list[State]:
        states = []

        def take(pointer: Any) -> None:
            raw = pointer.contents
            names = os.fsdecode(raw.input), os.fsdecode(raw.output)
            dtype = np.float16 if raw.half else np.float32
            states.append(State(*names, tuple(raw.shape), dtype, bool(raw.in_place)))

        check(library().mtu_onnx_states(self, byref(conversion), _TakeState(take)))
        return states

    def needs(self, conversion: Conversion) -> Needs:
        needs = Needs()
        check(library().mtu_onnx_needs(self, byref(conversion), byref(needs)))
        return needs

    def load_error(self, error: Exception) -> MtuError:
        return error_of(library().mtu_onnx_refuse_load(self, _reason(error)))


def session_options(threads: int | None) -> onnxruntime.SessionOptions:
    setup, options = _Setup(), onnxruntime.SessionOptions()
    check(library().mtu_onnx_setup(threads or 0, byref(setup)))
    options.intra_op_num_threads = setup.threads
    options.log_severity_level = setup.log_level
    options.enable_mem_pattern = bool(setup.memory_pattern)
    options.enable_cpu_mem_arena = bool(setup.memory_pool)
    for key, value in takewhile(lambda entry: entry[0], setup.entries):
        options.add_session_config_entry(key.decode(), value.decode())
    return options


@contextmanager
def running() -> Iterator[None]:
    """Turns ONNX Runtime's failures into ours."""
    try:
        yield
    except MtuError:
        raise
    except Exception as error:  # its exceptions share no other base
        raise error_of(library().mtu_onnx_refuse_run(_reason(error))) from error


def _reason(error: Exception) -> bytes:
    text = "bad_alloc" if isinstance(error, MemoryError) else " ".join(str(error).split())
    return text.encode(errors="replace")
