"""Engine and Session, the public classes."""

import os
import threading
import weakref
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from mtu_weights import DEFAULT_MODEL

from ._backend import Backend, Pending, Stream
from ._clip import Clip
from ._errors import FrameError, MtuError
from ._frames import FrameForm
from ._loading import load_backend
from ._onnx_backend import OnnxBackend


@dataclass(frozen=True)
class EngineInfo:
    """The model that an engine holds, and what runs it."""

    stacks: int
    channels: int
    blocks: int
    match_every_stack: bool
    weights_sha256: str
    precision: str  # the file's: fp16 or fp32
    computes_in_fp16: bool
    device: str  # cpu, cuda or tensorrt
    gpu: int | None
    description: str

    @classmethod
    def of(cls, backend: Backend) -> "EngineInfo":
        model, on_gpu = backend.info, "cuda" if isinstance(backend, OnnxBackend) else "tensorrt"
        return cls(
            stacks=model.stacks,
            channels=model.channels,
            blocks=model.blocks,
            match_every_stack=model.match_every_stack,
            weights_sha256=model.weights_sha256,
            precision=model.precision,
            computes_in_fp16=backend.computes_in_fp16,
            device="cpu" if backend.gpu is None else on_gpu,
            gpu=backend.gpu,
            description=backend.description,
        )


class Engine:
    """A loaded model, which any number of sessions on any threads can share.

    `model` is an ONNX file or a TensorRT plan from mtu-export, by default the shipped one.
    `device` is "auto", "cpu", "cuda", or "tensorrt", which builds plans from an ONNX file. `gpu`
    says which GPU. `threads` limits the CPU threads, and `native=False` turns our CPU operators
    off. `allow_host_code=False` refuses a plan with an embedded plugin, whose code would run as it
    loads.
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
        self._info = EngineInfo.of(self._backend)

    @property
    def info(self) -> EngineInfo:
        """The model's `stacks` and `precision`, the `device` that really runs it, and more."""
        return self._info

    def session(self, *, scene_cuts: bool = True) -> "Session":
        """A new, independent stream."""
        return Session(self, scene_cuts=scene_cuts)

    def close(self) -> None:
        """Free the model, and close its sessions."""
        with self._lock:
            backend, self._loaded = self._loaded, None
            sessions = list(self._sessions)
        for session in sessions:
            session._release()
        if backend:
            backend.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def _backend(self) -> Backend:
        if self._loaded is None:
            raise MtuError("The engine is closed. Make a new one.")
        return self._loaded


class Session:
    """One stream of frames, used by one thread at a time. Output lags input by two frames.

    `model` is an Engine, or what Engine takes; the other options are then Engine's too.
    With `scene_cuts`, nothing of one shot enters the next.
    """

    def __init__(
        self,
        model: Engine | str | os.PathLike[str] | None = None,
        *,
        scene_cuts: bool = True,
        **engine_options: Any,
    ) -> None:
        if isinstance(model, Engine) and engine_options:
            raise MtuError(f"Give {', '.join(engine_options)} to the Engine, not to its session.")
        self._owns_engine = not isinstance(model, Engine)
        self._engine = model if isinstance(model, Engine) else Engine(model, **engine_options)
        self._scene_cuts = scene_cuts
        self._form: FrameForm | None = None
        self._stream: Stream | None = None
        self._clip: Clip | None = None
        self._closed = False
        self._lock = threading.RLock()  # so that closing the engine waits for a running step
        with self._engine._lock:
            self._backend = self._engine._backend
            self._engine._sessions.add(self)

    def push(self, frame: Any, *, cuda_stream: int | None = None) -> list[Any]:
        """Copy in an H×W×3 RGB frame, and return the restored frames that are now ready.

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

        If it ends early, through an error or `break`, the rest of its clip is dropped.
        """
        in_flight: deque[Pending] = deque()
        overlap, clip = self._backend.gpu is not None, self._clip
        try:
            for frame in frames:
                with self._working():
                    pending = self._add(frame, cuda_stream)
                    clip = self._clip
                    in_flight.extend([pending] if pending else [])
                    ready = [in_flight.popleft()()] if len(in_flight) > overlap else []
                yield from ready
            with self._working():
                ready = [pending() for pending in in_flight]
        except BaseException:
            if self._clip is clip:  # an abandoned iterator may be collected during a later clip
                self.reset()
            raise
        yield from ready + self.flush()

    def reset(self) -> None:
        """Drop the held-back frames and the state."""
        self._clip = None

    def close(self) -> None:
        """Free the stream's memory, and the model's if this session loaded it."""
        self._release()
        if self._owns_engine:
            self._engine.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _add(self, given: Any, cuda_stream: int | None) -> Pending | None:
        frame = self._backend.describe(given, cuda_stream)
        if frame.form != self._form:
            if self._clip and self._clip.started:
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
        self._stream, self._form = self._backend.open(form), form

    @contextmanager
    def _working(self) -> Iterator[None]:
        with self._lock:
            if self._closed:
                raise MtuError("The session is closed. Make a new one.")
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
