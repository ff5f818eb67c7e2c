"""Finding still frames, with the code of runtime/cpp/common/frames/stillness.cpp."""

import ctypes
from collections.abc import Iterable, Iterator

import numpy as np

from .declarations import Questions, Step
from .frames import host_frame
from .inspection import inspection_of
from .library import library


def skipped_frames(frames: Iterable[np.ndarray]) -> list[bool]:
    """Which RGB frames of a clip a session with `skip_still` would pass through. No model runs."""
    return [bool(step.skipped) for step in planned_steps(frames)]


def planned_steps(frames: Iterable[np.ndarray]) -> Iterator[Step]:
    window = ctypes.create_string_buffer(library().mtu_window_bytes())

    def next_step() -> Step:
        step = Step()
        library().mtu_window_take_step(window, step)
        return step

    questions = Questions(thumbnail=True, glance=True)
    for frame in frames:
        inspection = inspection_of(host_frame(frame), questions)
        if library().mtu_window_add(window, inspection.address, questions):
            yield next_step()
    while library().mtu_window_held(window):
        yield next_step()
