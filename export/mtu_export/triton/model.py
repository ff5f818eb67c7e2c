"""Triton's Python back end over mtu_runtime, with a thread and a Session for each sequence."""

import json
import threading
import weakref
from contextlib import suppress
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple

import numpy as np
import triton_python_backend_utils as triton

from mtu_runtime import DeviceError, Engine, FrameError, ModelError, MtuError, Session

_GONE = "This sequence has failed or expired. Start it again."


class _Request(NamedTuple):
    frame: np.ndarray
    last: bool
    sender: Any


_Video = SimpleQueue[_Request | None]  # These are its waiting requests. None ends the video.


class TritonPythonModel:
    def initialize(self, arguments: dict[str, str]) -> None:
        config = json.loads(arguments["model_config"])
        settings = {key: value["string_value"] for key, value in config["parameters"].items()}
        self._options: dict[str, Any] = {
            "scene_cuts": settings["scene_cuts"] == "true",
            "scale": _number(settings["scale"]),
            "strength": _number(settings["strength"]),
        }
        self._idle_seconds = _count(settings, "idle_seconds")
        self._places = threading.Semaphore(_count(settings, "max_videos"))
        self._patience = int(config["sequence_batching"]["max_sequence_idle_microseconds"]) / 2e6
        self._engine = _load(Path(__file__).parent, int(arguments["model_instance_device_id"]))
        # A trial session makes a bad option fail the load, and not every request.
        self._engine.session(**self._options).close()
        self._videos: dict[Any, _Video] = {}
        self._threads: weakref.WeakSet[threading.Thread] = weakref.WeakSet()
        self._lock = threading.Lock()

    def execute(self, requests: list[Any]) -> None:
        """Hand each request to its video's thread, so that no video waits for another."""
        for request in requests:
            frame, start, end = (
                triton.get_input_tensor_by_name(request, name).as_numpy()
                for name in ("frame", "start", "end")
            )
            sequence, sender = request.correlation_id(), request.get_response_sender()
            with self._lock:
                if start.any():
                    self._start(sequence)
                if video := self._videos.get(sequence):
                    video.put(_Request(frame.copy(), bool(end.any()), sender))
                else:
                    _refuse(sender, _GONE, triton.TritonError.INVALID_ARG)

    def finalize(self) -> None:
        with self._lock:
            for video in self._videos.values():
                video.put(None)
        self._engine.close()
        for thread in list(self._threads):
            thread.join()

    def _start(self, sequence: Any) -> None:
        if earlier := self._videos.get(sequence):
            earlier.put(None)
        video = self._videos[sequence] = _Video()
        thread = threading.Thread(target=self._serve, args=(sequence, video), daemon=True)
        self._threads.add(thread)
        thread.start()

    def _serve(self, sequence: Any, video: _Video) -> None:
        reason, code = _GONE, triton.TritonError.INVALID_ARG
        placed = self._places.acquire(timeout=self._patience)
        try:
            if placed:
                with suppress(MtuError), self._engine.session(**self._options) as session:
                    while (request := self._next(sequence, video)) and _answer(session, request):
                        pass
            else:
                reason = f"No place came free in {self._patience:g} s. Start the video again later."
                code = triton.TritonError.UNAVAILABLE
        finally:
            if placed:
                self._places.release()
            with self._lock:
                if self._videos.get(sequence) is video:
                    del self._videos[sequence]
            while not video.empty():
                if request := video.get():
                    _refuse(request.sender, reason, code)

    def _next(self, sequence: Any, video: _Video) -> _Request | None:
        try:
            return video.get(timeout=self._idle_seconds)
        except Empty:
            triton.Logger.log_info(f"Freed the idle sequence {sequence!r}.")
            return None


def _answer(session: Session, request: _Request) -> bool:
    """Send the response to a request, and return whether the video goes on."""
    frame, last, sender = request
    try:
        if frame.shape[2] == 1:  # A session takes grey, but config.pbtxt promises three channels.
            raise FrameError(
                f"The frame's shape is {frame.shape}. Give height × width × 3 samples."
            )
        restored = session.push(frame) + (session.flush() if last else [])
        frames = np.array(restored, frame.dtype).reshape(-1, *frame.shape)
        response = triton.InferenceResponse([triton.Tensor("restored", frames)])
    except FrameError as error:  # A refused frame leaves the session as it was.
        _refuse(sender, str(error), triton.TritonError.INVALID_ARG)
    except Exception as error:  # With no response, the client would wait for ever.
        busy = isinstance(error, DeviceError | MemoryError)
        code = triton.TritonError.UNAVAILABLE if busy else triton.TritonError.INTERNAL
        _refuse(sender, str(error), code)
        return False
    else:
        sender.send(response, flags=triton.TRITONSERVER_RESPONSE_COMPLETE_FINAL)
    return not last


def _refuse(sender: Any, message: str, code: Any) -> None:
    response = triton.InferenceResponse([], error=triton.TritonError(message, code))
    sender.send(response, flags=triton.TRITONSERVER_RESPONSE_COMPLETE_FINAL)


def _load(folder: Path, gpu: int) -> Engine:
    if (folder / "engine.plan").exists():
        try:
            return Engine(folder / "engine.plan", gpu=gpu)
        except (DeviceError, ModelError) as error:
            triton.Logger.log_warn(f"Serving engine.onnx, since the plan does not run: {error}")
    return Engine(folder / "engine.onnx", gpu=gpu)


def _number(text: str) -> float | str:
    """Text that is no number is returned as it is, since the session's error gives the range."""
    try:
        return float(text)
    except ValueError:
        return text


def _count(settings: dict[str, str], key: str) -> int:
    text = settings[key]
    if not (text.isdecimal() and 1 <= int(text) <= 10**6):
        raise MtuError(f"{key} is {text!r}. Give a whole number from 1 to 1000000 in config.pbtxt.")
    return int(text)
