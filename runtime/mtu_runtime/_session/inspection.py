"""What our own commands need of an engine or a session, beyond the public interface."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from itertools import chain

import numpy as np
from numpy.typing import DTypeLike

from .._native.backend import Backend
from .._native.clip import Clip
from .._native.frame_options import FrameOptions
from .._native.frames import FrameForm, host_frame
from .engine import Engine, Session


def backend_of(engine: Engine) -> Backend:
    """The engine's back end, for a check that must set its switches, such as CUDA graphs."""
    return engine._backend


def state_outputs(engine: Engine) -> list[str]:
    """The outputs that feed the next step."""
    return list(engine._backend.info.state_pairs.values())


def gpu_memory(engine: Engine) -> int | None:
    return engine._backend.gpu_memory()


def prepare_session(session: Session, width: int, height: int, dtype: DTypeLike) -> None:
    """Set a stream up before its first frame, so that a refusal comes before any work."""
    session._open(FrameForm(height, width, np.dtype(dtype), frame_options=session._frame_options))


def steps_of(
    engine: Engine,
    frames: Iterable[np.ndarray],
    outputs: Sequence[str],
    *,
    scene_cuts: bool = False,
    scale: float = 1.0,
    strength: float = 1.0,
) -> Iterator[tuple[np.ndarray, dict[str, np.ndarray]]]:
    """Each restored frame with its step's other outputs, which a Session keeps to itself.

    Those outputs are of the scaled size.
    """
    frame_options = FrameOptions(scale=scale, strength=strength)
    checked = (host_frame(frame).with_options(frame_options) for frame in frames)
    first = next(checked)
    with closing(engine._backend.open(first.form)) as stream:
        clip = Clip(stream, scene_cuts=scene_cuts)
        for pending in chain(map(clip.add, chain([first], checked)), clip.finish()):
            if pending:
                yield pending(), {name: stream.read(name) for name in outputs}
