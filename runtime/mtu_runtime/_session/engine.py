"""Engine and Session, the public classes."""

import ctypes
import os
import threading
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mtu_weights import DEFAULT_MODEL

from .._core.errors import DeviceError, FrameError, MtuError
from .._core.platform import after_fork
from .._native.backend import Backend, Stream
from .._native.clip import Clip, Result
from .._native.frame_options import FrameOptions
from .._native.frames import Frame, FrameForm
from .._native.inspection import DepthWatch
from .._onnx.backend import OnnxBackend
from .attributes import FixedAttributes
from .engine_info import EngineInfo
from .layouts import frame_of_arrays
from .loading import load_backend, model_with
from .video_frames import frame_of_video, is_video_frame

if TYPE_CHECKING:  # JetPack 6 has only Python 3.10, which lacks the name
    from typing import Self

_engines: "weakref.WeakSet[Engine]" = weakref.WeakSet()
_NO_TAG: Any = object()
_Collected = tuple[Any, bool]  # what the caller gets, and whether the frame was skipped


class Engine(FixedAttributes):
    """A loaded model, which any number of sessions on any threads can share.

    `model` is an ONNX file or a TensorRT plan from mtu-export, by default a shipped one, which
    `stacks` chooses.
    `device` is "auto", "cpu", "cuda", "tensorrt", which builds plans from an ONNX file, or
    "webgpu", for any maker's GPU. `gpu` says which NVIDIA GPU. `threads` limits the CPU threads,
    and `native=False` turns our CPU operators off. `allow_host_code=False` refuses a plan with an
    embedded plugin, whose code would run as it loads.
    """

    def __init__(
        self,
        model: str | os.PathLike[str] | None = None,
        *,
        stacks: int | None = None,
        device: str = "auto",
        gpu: int = 0,
        threads: int | None = None,
        native: bool = True,
        allow_host_code: bool = True,
    ) -> None:
        if stacks is not None:
            model = model_with(stacks, model)
        self._sessions: weakref.WeakSet[Session] = weakref.WeakSet()
        self._lock = threading.Lock()
        self._loaded: Backend | None = load_backend(
            DEFAULT_MODEL if model is None else Path(model),
            device=device,
            gpu=gpu,
            threads=threads,
            native=native,
            allow_host_code=allow_host_code,
        )
        self._stranded = False  # whether it is a GPU's engine that a forked child has inherited
        self._info = EngineInfo.of(self._backend)
        _engines.add(self)

    @property
    def info(self) -> EngineInfo:
        """The model's `stacks` and `precision`, the `device` that really runs it, and more."""
        return self._info

    def session(
        self,
        *,
        scene_cuts: bool = True,
        layout: str = "rgb",
        scale: float = 1.0,
        strength: float = 1.0,
        bits: int | None = None,
        matrix: str | int | None = None,
        full_range: bool | None = None,
        skip_still: bool = False,
    ) -> "Session":
        """A new, independent stream."""
        return Session(
            self,
            scene_cuts=scene_cuts,
            layout=layout,
            scale=scale,
            strength=strength,
            bits=bits,
            matrix=matrix,
            full_range=full_range,
            skip_still=skip_still,
        )

    def close(self) -> None:
        """Free the model, and close its sessions."""
        with self._lock:
            backend, self._loaded = self._loaded, None
            sessions = list(self._sessions)
        for session in sessions:
            session._release()
        if backend:
            backend.close()

    def __enter__(self) -> "Self":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def _backend(self) -> Backend:
        if self._stranded:
            raise DeviceError(
                "The engine was made on a GPU before this process was forked, and CUDA does not "
                "work in a forked child. Make engines only after the fork, or use the CPU."
            )
        if self._loaded is None:
            raise MtuError("The engine is closed. Make a new one.")
        return self._loaded

    def _leave_parent(self) -> None:
        """Run in a forked child, to let go of what stays the parent's. See Note [Fork]."""
        self._lock = threading.Lock()
        for session in self._sessions:
            session._leave_parent()
        inherited = self._loaded
        _never_destroy(inherited)
        if isinstance(inherited, OnnxBackend) and inherited.gpu is None:
            self._loaded = inherited.for_forked_child()
        elif inherited:
            self._loaded, self._stranded = None, True


class Session(FixedAttributes):
    """One stream of frames, used by one thread at a time. Output lags input by two frames.

    `model` is an Engine, or what Engine takes; the other options are then Engine's too.
    With `scene_cuts`, nothing of one shot enters the next. With `scale`, from 0.125 to 1, the model
    runs on a shrunk frame, and its change is enlarged and added to the full one. `strength`, from 0
    to 2, multiplies the change. With `skip_still`, frames in which nothing moves pass untouched.

    `layout` is "rgb", "bgr", "rgba", "bgra", "gray", "i420", "nv12", "p010", or "yuv" for three
    planes of any subsampling. `bits` says how many bits of a uint16 sample are in use. YUV has a
    `matrix`, "bt601", "bt709" or "bt2020", by default chosen by the size, and may be `full_range`.
    """

    def __init__(
        self,
        model: Engine | str | os.PathLike[str] | None = None,
        *,
        scene_cuts: bool = True,
        layout: str = "rgb",
        scale: float = 1.0,
        strength: float = 1.0,
        bits: int | None = None,
        matrix: str | int | None = None,
        full_range: bool | None = None,
        skip_still: bool = False,
        **engine_options: Any,
    ) -> None:
        self._frame_options = FrameOptions(layout, scale, strength, bits, matrix, full_range)
        if isinstance(model, Engine) and engine_options:
            raise MtuError(f"Give {', '.join(engine_options)} to the Engine, not to its session.")
        self._owns_engine = not isinstance(model, Engine)
        self._engine = model if isinstance(model, Engine) else Engine(model, **engine_options)
        self._scene_cuts, self._skip_still = scene_cuts, skip_still
        self._skipped_frames = 0
        self._depth_watch = DepthWatch() if bits is None and layout != "p010" else None
        self._form: FrameForm | None = None
        self._stream: Stream | None = None
        self._clip: Clip | None = None
        self._paused: object | None = None  # a token of the iterator that is paused in mid-clip
        self._clip_is_parents = False
        self._closed = False
        self._lock = threading.RLock()  # so that closing the engine waits for a running step
        with self._engine._lock:
            self._overlaps = self._engine._backend.gpu is not None
            self._engine._sessions.add(self)

    @property
    def strength(self) -> float:
        """It may be set at any time, and holds from the next result on."""
        return self._frame_options.strength

    @strength.setter
    def strength(self, strength: float) -> None:
        self._frame_options = replace(self._frame_options, strength=strength)

    @property
    def skipped_frames(self) -> int:
        """How many of the results so far `skip_still` has passed through untouched."""
        return self._skipped_frames

    def push(self, frame: Any, *, tag: Any = _NO_TAG, cuda_stream: int | None = None) -> list[Any]:
        """Copy in a frame, and return the restored frames that are now ready.

        The frame is an array of uint8, uint16, or float32 in [0, 1], a tuple of YUV planes, or one
        of PyAV's. Its result is like it, or with a `tag`, is the pair of that and the tag. A plan
        also takes frames on its GPU; `cuda_stream` is the caller's stream for those.
        """
        with self._working():
            result = self._add(frame, tag, cuda_stream)
            return [*map(self._counted, _collected([result] if result else []))]

    def flush(self) -> list[Any]:
        """Return the held-back frames. The next frame starts a new clip, of any size and type."""
        with self._working():
            return [*map(self._counted, _collected(self._finish()))]

    def process(
        self, frames: Iterable[Any], *, tagged: bool = False, cuda_stream: int | None = None
    ) -> Iterator[Any]:
        """Push every frame and flush. On a GPU, each frame's copies overlap another's step.

        If `tagged`, it takes and yields pairs of a frame and its tag.

        If it ends early, the rest of its clip is dropped. It ends at an error, and when push, flush
        or another process is used before its last frames.
        """
        this = object()
        self._end_paused_iterator()
        source, in_flight = (
            (iter(frames) if tagged else ((f, _NO_TAG) for f in frames)),
            deque[Result](),
        )
        while (ready := self._next_result(source, in_flight, cuda_stream)) is not None:
            # Nothing is undone here if the caller never returns, since that would wait for the
            # garbage collector. The session's next call does it.
            self._paused = this
            yield self._counted(ready)
            if self._paused is not this:
                raise MtuError(
                    "This iterator's clip was dropped when its session was given other work. "
                    "Give each video a session of its own."
                )
            self._paused = None
        with self._working():
            last = _collected(chain(in_flight, self._finish()))
        yield from map(self._counted, last)

    def reset(self) -> None:
        """Drop the held-back frames and the state."""
        self._clip, self._clip_is_parents = None, False

    def close(self) -> None:
        """Free the stream's memory, and the model's if this session loaded it."""
        self._release()
        if self._owns_engine:
            self._engine.close()

    def __enter__(self) -> "Self":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _next_result(
        self, source: Iterator[Any], in_flight: deque[Result], cuda_stream: int | None
    ) -> _Collected | None:
        """Push frames until a restored one is ready, and return it. At their end, return None."""
        try:
            for pair in source:
                if not (isinstance(pair, tuple | list) and len(pair) == 2):
                    raise FrameError("With tagged=True, give pairs of a frame and its tag.")
                with self._working():
                    result = self._add(pair[0], pair[1], cuda_stream)
                    in_flight.extend([result] if result else [])
                    if len(in_flight) > self._overlaps:
                        return _collected([in_flight.popleft()])[0]
        except BaseException:
            self.reset()
            raise
        return None

    def _end_paused_iterator(self) -> None:
        if self._paused:
            self._paused = None
            self.reset()

    def _counted(self, collected: _Collected) -> Any:
        result, skipped = collected
        self._skipped_frames += skipped
        return result

    def _described(self, given: Any, cuda_stream: int | None) -> Frame:
        if is_video_frame(given):
            return frame_of_video(given, self._frame_options)
        describe = partial(self._engine._backend.describe, cuda_stream=cuda_stream)
        return frame_of_arrays(given, self._frame_options, describe)

    def _add(self, given: Any, tag: Any, cuda_stream: int | None) -> Result | None:
        frame = self._described(given, cuda_stream)
        if tag is not _NO_TAG:
            frame.pack = partial(_paired, frame.pack, tag)
        if frame.form != self._form:
            if self._clip and self._clip.holds_frames:
                raise FrameError(
                    f"The frame is {frame.form}, but this clip is {self._form}. "
                    "Call flush() first to start another."
                )
            self._open(frame.form)
        assert self._stream
        if not (self._clip and self._clip.holds_frames):
            depth_is_unknown = frame.form.dtype == np.uint16 and not is_video_frame(given)
            self._clip = Clip(
                self._stream,
                scene_cuts=self._scene_cuts,
                skip_still=self._skip_still,
                depth_watch=self._depth_watch if depth_is_unknown else None,
            )
        return self._clip.add(frame, self._frame_options.strength)

    def _finish(self) -> Iterator[Result]:
        clip, self._clip = self._clip, None
        return clip.finish(self._frame_options.strength) if clip else iter(())

    def _open(self, form: FrameForm) -> None:
        self._drop_stream()
        self._stream, self._form = self._engine._backend.open(form), form

    @contextmanager
    def _working(self) -> Iterator[None]:
        with self._lock:
            if self._closed:
                raise MtuError("The session is closed. Make a new one.")
            self._end_paused_iterator()
            if self._clip_is_parents:
                raise MtuError(
                    "This clip began before the process was forked, and stays the parent's. "
                    "Call reset(), or make a new session."
                )
            try:
                yield
            except FrameError:
                raise
            except BaseException:  # a step that stopped half way leaves no state to trust
                self._drop_stream()
                raise

    def _drop_stream(self) -> None:
        stream = self._stream
        self._stream = self._clip = self._form = None
        if stream:
            stream.close()

    def _release(self) -> None:
        with self._lock:
            self._closed = True
            self._drop_stream()

    def _leave_parent(self) -> None:
        self._lock = threading.RLock()
        self._clip_is_parents |= bool(self._clip and self._clip.holds_frames)
        _never_destroy(self._stream)
        self._stream = self._clip = self._form = None


def _collected(results: Iterable[Result]) -> list[_Collected]:
    return [(result(), result.skipped) for result in results]


def _paired(pack: Callable[[Any], Any], tag: Any, result: Any) -> tuple[Any, Any]:
    return pack(result), tag


def _never_destroy(inherited: object) -> None:
    """Leak an object on purpose, so that it is not destroyed even as the interpreter exits."""
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(inherited))


def _leave_parent() -> None:
    for engine in _engines:
        engine._leave_parent()


after_fork(_leave_parent)
