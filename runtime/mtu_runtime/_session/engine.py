"""Engine and Session, the public classes."""

import ctypes
import os
import threading
import weakref
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mtu_weights import DEFAULT_MODEL

from .._core.errors import DeviceError, FrameError, MtuError
from .._core.platform import after_fork
from .._native.backend import Backend, Pending, Stream
from .._native.clip import Clip
from .._native.frame_options import FrameOptions
from .._native.frames import FrameForm, refuse_video_frame
from .._onnx.backend import OnnxBackend
from .engine_info import EngineInfo
from .loading import load_backend

if TYPE_CHECKING:  # JetPack 6 has only Python 3.10, which lacks the name
    from typing import Self

_engines: "weakref.WeakSet[Engine]" = weakref.WeakSet()


class Engine:
    """A loaded model, which any number of sessions on any threads can share.

    `model` is an ONNX file or a TensorRT plan from mtu-export, by default the shipped one.
    `device` is "auto", "cpu", "cuda", "tensorrt", which builds plans from an ONNX file, or
    "webgpu", for any maker's GPU. `gpu` says which NVIDIA GPU. `threads` limits the CPU threads,
    and `native=False` turns our CPU operators off. `allow_host_code=False` refuses a plan with an
    embedded plugin, whose code would run as it loads.
    """

    def __init__(
        self,
        model: str | os.PathLike[str] | None = None,
        *,
        device: str = "auto",
        gpu: int = 0,
        threads: int | None = None,
        native: bool = True,
        allow_host_code: bool = True,
    ) -> None:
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
    ) -> "Session":
        """A new, independent stream."""
        return Session(self, scene_cuts=scene_cuts, layout=layout, scale=scale, strength=strength)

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


class Session:
    """One stream of frames, used by one thread at a time. Output lags input by two frames.

    `model` is an Engine, or what Engine takes; the other options are then Engine's too.
    With `scene_cuts`, nothing of one shot enters the next. `layout` is "rgb", "bgr", "rgba" or
    "bgra". With `scale`, from 0.125 to 1, the model runs on a shrunk frame, and its change is
    enlarged and added to the full one. `strength`, from 0 to 2, multiplies the change.
    """

    def __init__(
        self,
        model: Engine | str | os.PathLike[str] | None = None,
        *,
        scene_cuts: bool = True,
        layout: str = "rgb",
        scale: float = 1.0,
        strength: float = 1.0,
        **engine_options: Any,
    ) -> None:
        self._frame_options = FrameOptions(layout, scale, strength)
        if isinstance(model, Engine) and engine_options:
            raise MtuError(f"Give {', '.join(engine_options)} to the Engine, not to its session.")
        self._owns_engine = not isinstance(model, Engine)
        self._engine = model if isinstance(model, Engine) else Engine(model, **engine_options)
        self._scene_cuts = scene_cuts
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

    def push(self, frame: Any, *, cuda_stream: int | None = None) -> list[Any]:
        """Copy in an H×W×C frame, and return the restored frames that are now ready.

        The frame is uint8, uint16, or float32 in [0, 1], and the results are like it. A plan also
        takes frames on its GPU; `cuda_stream` is the caller's stream for those and their results.
        """
        with self._working():
            pending = self._add(frame, cuda_stream)
            return [pending()] if pending else []

    def flush(self) -> list[Any]:
        """Return the held-back frames. The next frame starts a new clip, of any size and type."""
        with self._working():
            clip, self._clip = self._clip, None
            return [pending() for pending in clip.finish()] if clip else []

    def process(self, frames: Iterable[Any], *, cuda_stream: int | None = None) -> Iterator[Any]:
        """Push every frame and flush. On a GPU, each frame's copies overlap another's step.

        If it ends early, the rest of its clip is dropped. It ends at an error, and when push, flush
        or another process is used before its last frames.
        """
        this = object()
        self._end_paused_iterator()
        source, in_flight = iter(frames), deque[Pending]()
        while (ready := self._next_result(source, in_flight, cuda_stream)) is not None:
            # Nothing is undone here if the caller never returns, since that would wait for the
            # garbage collector. The session's next call does it.
            self._paused = this
            yield ready
            if self._paused is not this:
                raise MtuError(
                    "This iterator's clip was dropped when its session was given other work. "
                    "Give each video a session of its own."
                )
            self._paused = None
        with self._working():
            last = [pending() for pending in in_flight]
        yield from last + self.flush()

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
        self, source: Iterator[Any], in_flight: deque[Pending], cuda_stream: int | None
    ) -> Any:
        """Push frames until a restored one is ready, and return it. At their end, return None."""
        try:
            for frame in source:
                with self._working():
                    pending = self._add(frame, cuda_stream)
                    in_flight.extend([pending] if pending else [])
                    if len(in_flight) > self._overlaps:
                        return in_flight.popleft()()
        except BaseException:
            self.reset()
            raise
        return None

    def _end_paused_iterator(self) -> None:
        if self._paused:
            self._paused = None
            self.reset()

    def _add(self, given: Any, cuda_stream: int | None) -> Pending | None:
        refuse_video_frame(given, self._frame_options.layout)
        frame = self._engine._backend.describe(given, cuda_stream).with_options(self._frame_options)
        if frame.form != self._form:
            if self._clip and self._clip.holds_frames:
                raise FrameError(
                    f"The frame is {frame.form}, but this clip is {self._form}. "
                    "Call flush() first to start another."
                )
            self._open(frame.form)
        assert self._stream
        self._clip = self._clip or Clip(self._stream, scene_cuts=self._scene_cuts)
        return self._clip.add(frame)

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


def _never_destroy(inherited: object) -> None:
    """Leak an object on purpose, so that it is not destroyed even as the interpreter exits."""
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(inherited))


def _leave_parent() -> None:
    for engine in _engines:
        engine._leave_parent()


after_fork(_leave_parent)
