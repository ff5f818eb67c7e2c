"""What our own commands need of an engine or a session, beyond the public interface."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from itertools import chain

import numpy as np
from numpy.typing import DTypeLike

from .._native.backend import Backend
from .._native.clip import Clip
from .._native.frames import host_frame
from .engine import Engine, Session
from .layouts import form_of


def backend_of(engine: Engine) -> Backend:
    """The engine's back end, for a check that must set its switches, such as CUDA graphs."""
    return engine._backend


def state_outputs(engine: Engine) -> list[str]:
    """The outputs that feed the next step."""
    return list(engine._backend.info.state_pairs.values())


def gpu_memory(engine: Engine) -> int | None:
    return engine._backend.gpu_memory()


def prepare_session(session: Session, width: int, height: int, dtype: DTypeLike) -> None:
    """Set a stream up before its first frame, so that a refusal comes before any work.

    Our own frames use the whole of their type, however dark they are.
    """
    options, session._depth_watch = session._frame_options, None
    session._open(form_of(height, width, np.dtype(dtype), options.layout, options))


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

    Those outputs are of the scaled size. A grey frame comes out as the network makes it.
    """
    checked = (host_frame(frame, scale=scale) for frame in frames)
    first = next(checked)
    with closing(engine._backend.open(first.form)) as stream:
        clip = Clip(stream, scene_cuts=scene_cuts)
        added = (clip.add(frame, strength) for frame in chain([first], checked))
        for pending in chain(added, clip.finish(strength)):
            if pending:
                yield pending(), {name: stream.read(name) for name in outputs}
