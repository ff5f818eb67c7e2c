"""Triton's Python back end over mtu_runtime, with a Session for each sequence."""

import json
import threading
import time
from pathlib import Path
from typing import Any

import numpy as np
import triton_python_backend_utils as triton

from mtu_runtime import DeviceError, Engine, FrameError, ModelError, MtuError, Session


class TritonPythonModel:
    def initialize(self, arguments: dict[str, str]) -> None:
        config = json.loads(arguments["model_config"])
        self._scene_cuts = config["parameters"]["scene_cuts"]["string_value"] == "true"
        self._idle_seconds = (
            int(config["sequence_batching"]["max_sequence_idle_microseconds"]) / 1e6
        )
        self._engine = _load(Path(__file__).parent, int(arguments["model_instance_device_id"]))
        self._sessions: dict[Any, tuple[Session, float]] = {}
        self._lock, self._stopping = threading.Lock(), threading.Event()
        self._sweeper = threading.Thread(target=self._free_idle_sessions, daemon=True)
        self._sweeper.start()

    def execute(self, requests: list[Any]) -> list[Any]:
        with self._lock:
            return [self._respond(request) for request in requests]

    def finalize(self) -> None:
        self._stopping.set()
        self._sweeper.join()
        self._engine.close()

    def _respond(self, request: Any) -> Any:
        frame, start, end = (
            triton.get_input_tensor_by_name(request, name).as_numpy()
            for name in ("frame", "start", "end")
        )
        sequence = request.correlation_id()
        if start.any():
            self._close(sequence)
            self._sessions[sequence] = (self._engine.session(scene_cuts=self._scene_cuts), 0)
        if sequence not in self._sessions:
            return _error("This sequence has failed or expired. Start it again.")
        session = self._sessions[sequence][0]
        try:
            restored = session.push(frame) + (session.flush() if end.any() else [])
        except MtuError as error:
            if end.any() or not isinstance(error, FrameError):  # a refused frame harms nothing
                self._close(sequence)
            return _error(str(error))
        finally:
            if sequence in self._sessions:
                self._sessions[sequence] = (session, time.monotonic())
        if end.any():
            self._close(sequence)
        frames = np.array(restored, frame.dtype).reshape(-1, *frame.shape)
        return triton.InferenceResponse([triton.Tensor("restored", frames)])

    def _free_idle_sessions(self) -> None:
        """Triton drops an idle sequence without telling its model."""
        while not self._stopping.wait(self._idle_seconds / 2):
            with self._lock:
                for sequence, (_, used) in list(self._sessions.items()):
                    # Twice Triton's own limit, which does not count the wait in its queue.
                    if time.monotonic() - used > 2 * self._idle_seconds:
                        self._close(sequence)
                        triton.Logger.log_info(f"Freed the idle sequence {sequence!r}.")

    def _close(self, sequence: Any) -> None:
        if sequence in self._sessions:
            self._sessions.pop(sequence)[0].close()


def _load(folder: Path, gpu: int) -> Engine:
    if (folder / "engine.plan").exists():
        try:
            return Engine(folder / "engine.plan", gpu=gpu)
        except (DeviceError, ModelError) as error:
            triton.Logger.log_warn(f"Serving engine.onnx, since the plan does not run: {error}")
    return Engine(folder / "engine.onnx", gpu=gpu)


def _error(message: str) -> Any:
    return triton.InferenceResponse([], error=triton.TritonError(message))
