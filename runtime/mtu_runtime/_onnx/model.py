"""An ONNX file, and the decisions about running it: runtime/cpp/common/model/onnx_model.h."""

import ctypes
import os
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import onnxruntime

from .._core.errors import MtuError
from .._core.files import require_loadable_model
from .._native.conversion import Conversion
from .._native.declarations import Needs, OnnxSetup, OnnxSummary, RawState
from .._native.library import Handle, check, error_of, library


class State(NamedTuple):
    input: str
    output: str  # which feeds the input at the next step
    shape: tuple[int, ...]
    dtype: type[np.floating]
    in_place: bool  # see Note [Where the state lives]


class OnnxModel(Handle):
    """The constructor refuses a file that is damaged, foreign or newer than this release.

    `native` asks for our CPU operators, and the attribute says whether they can run this file.
    """

    def __init__(self, path: Path, *, native: bool) -> None:
        require_loadable_model(path)
        super().__init__("onnx", os.fsencode(path), bool(native))
        self._summary = OnnxSummary()
        library().mtu_onnx_summary(self, self._summary)
        self.native = bool(self._summary.native)
        self.calls_our_functions = bool(self._summary.calls_our_functions)
        self.weights_verified = bool(self._summary.weights_verified)
        self.notice = os.fsdecode(self._summary.notice)

    def content(self) -> bytes:
        """The model as ONNX Runtime is to load it."""
        return ctypes.string_at(self._summary.bytes, self._summary.size)

    def states(self, conversion: Conversion) -> list[State]:
        """A stream's states. This refuses frames that a file of fixed size does not take."""
        found = (RawState * self._summary.state_count)()
        check(library().mtu_onnx_states(self, conversion.raw, found))
        return [
            State(
                os.fsdecode(raw.input),
                os.fsdecode(raw.output),
                tuple(raw.shape),
                np.float16 if raw.half else np.float32,
                bool(raw.in_place),
            )
            for raw in found
        ]

    def needs(self, conversion: Conversion) -> Needs:
        needs = Needs()
        check(library().mtu_onnx_needs(self, conversion.raw, needs))
        return needs

    def load_error(self, error: Exception) -> MtuError:
        """Our exception for ONNX Runtime's failure to load this file."""
        return error_of(library().mtu_onnx_refuse_load(self, _reason(error)))


@dataclass(frozen=True)
class OnnxFile:
    content: bytes  # with any external data taken in
    calls_our_functions: bool  # false for a portable file, and one that another tool has inlined
    weights_verified: bool  # whether they were held to a digest
    notice: str  # what the user should be warned of, or empty


def read_onnx(path: Path) -> OnnxFile:
    """Read a model for another engine or tool, and refuse it as an Engine would."""
    with closing(OnnxModel(path, native=False)) as model:
        return OnnxFile(
            model.content(), model.calls_our_functions, model.weights_verified, model.notice
        )


def session_options(threads: int | None) -> onnxruntime.SessionOptions:
    setup, options = OnnxSetup(), onnxruntime.SessionOptions()
    check(library().mtu_onnx_setup(threads or 0, setup))
    options.intra_op_num_threads = setup.threads
    options.log_severity_level = setup.log_level
    options.enable_mem_pattern = bool(setup.memory_pattern)
    options.enable_cpu_mem_arena = bool(setup.memory_pool)
    for entry in takewhile(lambda entry: entry.key, setup.entries):
        options.add_session_config_entry(entry.key.decode(), entry.value.decode())
    return options


@contextmanager
def running() -> Iterator[None]:
    """Turn ONNX Runtime's failures into ours."""
    try:
        yield
    except MtuError:
        raise
    except Exception as error:  # ONNX Runtime's exceptions share no other base
        raise error_of(library().mtu_onnx_refuse_run(_reason(error))) from error


def _reason(error: Exception) -> bytes:
    text = "bad_alloc" if isinstance(error, MemoryError) else " ".join(str(error).split())
    return text.encode(errors="replace")
