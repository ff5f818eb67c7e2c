"""What a session learns of each frame, and what it concludes from the values of its samples."""

import ctypes
import warnings

import numpy as np

from .conversion import Conversion, run_on_host
from .declarations import Questions, RawPixels, Survey
from .frames import Frame
from .library import library


def inspection_bytes(questions: Questions | None = None) -> int:
    """The bytes of an Inspection that hold the answers to these questions, or to all."""
    return int(library().mtu_inspection_bytes(questions or Questions(True, True, True)))


class Inspection:
    """Room in the host's memory for the structure of plugins/shared/frame_passes.h."""

    def __init__(self, memory: np.ndarray | None = None) -> None:
        self._memory = np.empty(inspection_bytes(), np.uint8) if memory is None else memory
        self.address = int(self._memory.ctypes.data)

    @property
    def survey(self) -> Survey:
        return Survey.from_buffer_copy(self._memory.data)

    def make_on_host(
        self, conversion: Conversion, frame: RawPixels, questions: Questions, workspace: int
    ) -> "Inspection":
        self._memory[: ctypes.sizeof(Survey)] = 0
        run_on_host(conversion.inspect(frame, questions, self.address, workspace))
        return self


def inspection_of(rgb: Frame, questions: Questions) -> Inspection:
    """Of an RGB frame on the host, which belongs to no stream."""
    conversion = Conversion(rgb.form, overlapping=False)
    return Inspection().make_on_host(conversion, rgb.raw, questions, 0)


class DepthWatch:
    """Warns once if frames plainly need `bits`: runtime/cpp/common/frames/sample_range.h."""

    def __init__(self) -> None:
        self._state = ctypes.create_string_buffer(library().mtu_depth_watch_bytes())

    @property
    def is_watching(self) -> bool:
        return bool(library().mtu_is_watching_depth(self._state))

    def add(self, survey: Survey) -> None:
        _warn(library().mtu_watch_depth(self._state, survey))

    def end_clip(self) -> None:
        _warn(library().mtu_end_watched_clip(self._state))


def _warn(warning: bytes | None) -> None:
    if warning:
        warnings.warn(warning.decode(), stacklevel=1)
