"""One session's frames and state on the GPU.

Note [Three streams]
Uploads, steps and downloads each have a CUDA stream, joined by events, so one frame's copies
overlap another's step. Whatever two streams share exists twice and alternates. The host waits only
for a frame that it returns, and for the inspection of a frame that is on the GPU or is a picture.
"""

import ctypes
import weakref
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np

from .._cuda.device_frames import FramePool
from .._cuda.driver import LEGACY_STREAM, Resources, call, record, wait
from .._cuda.host_frames import FrameCopier
from .._cuda.kernels import launch_frame_jobs
from .._native.backend import Pending
from .._native.conversion import Conversion, copy_on_host
from .._native.declarations import Questions, RawPixels, Step, Survey
from .._native.frames import Frame, FrameForm
from .._native.inspection import Inspection, inspection_bytes
from .._native.model_format import RESTORED
from .plan import Execution, Plan
from .steps import Steps


class GpuStream:
    def __init__(
        self,
        plan: Plan,
        form: FrameForm,
        shapes: dict[str, tuple[int, ...]],
        pairs: dict[str, str],
        *,
        graphs: bool,
    ) -> None:
        self._form, self._plan = form, plan
        self.resources = resources = Resources(plan.gpu)
        self._release = weakref.finalize(self, resources.close)
        self._pool: FramePool | None = None
        try:
            with resources.current():
                self._uploads, self._work, self._downloads = (resources.stream() for _ in range(3))
                self._execution = Execution(plan, resources, shapes)
                self._steps = Steps(self._execution, resources, pairs, self._work, graphs=graphs)
                self._make_buffers()
        except BaseException:
            self.close()
            raise
        self._last_readers: dict[int, Any] = {}  # for each slot, an event after its last step
        self._caller = LEGACY_STREAM

    def _make_buffers(self) -> None:
        resources, form = self.resources, self._form
        self._uploaded, self._given = resources.event(), resources.event()
        self._stepped = cycle([resources.event(), resources.event()])
        self._conversion = Conversion(form, overlapping=True)
        self._workspace = resources.memory(self._conversion.workspace_bytes)
        # A picture's RGB exists only on the GPU.
        self._inspects_on_gpu = form.on_gpu or form.is_picture
        size = inspection_bytes()
        self._inspection = Inspection(resources.pinned(size) if self._inspects_on_gpu else None)
        if self._inspects_on_gpu:
            self._inspection_on_gpu, self._inspected = resources.memory(size), resources.event()
        if form.on_gpu:
            self._pool = FramePool(form, self._plan.gpu)
        else:
            self._copier = FrameCopier(form.bytes)
            resources.on_close(self._copier.close)
            self._incoming = cycle([self._staging_buffers(), self._staging_buffers()])
            self._outgoing = cycle([self._staging_buffers(), self._staging_buffers()])
        for stream in (self._uploads, self._work, self._downloads):
            resources.on_close(partial(call, "cuStreamSynchronize", stream))

    def _staging_buffers(self) -> tuple[np.ndarray, int, Any]:
        """A frame in pinned memory, one on the GPU, and an event for the copy between them."""
        resources, form = self.resources, self._form
        pinned = resources.pinned(form.bytes).view(form.dtype).reshape(form.shape)
        return pinned, resources.memory(form.bytes), resources.event()

    def store(self, slot: int, frame: Frame, questions: Questions) -> Inspection:
        with self.resources.current():
            if frame.cuda_stream is None:
                on_gpu = self._upload(frame)
            else:
                on_gpu, self._caller = frame.raw, frame.cuda_stream
                record(self._given, self._caller)
                wait(self._uploads, self._given)
            self._fill(slot, on_gpu)
            if frame.cuda_stream is not None:
                wait(self._caller, self._uploaded)  # the caller may then reuse its frame's memory
            if not self._inspects_on_gpu:
                self._inspection.make_on_host(self._conversion, frame.raw, questions, 0)
            elif any(bytes(questions)):
                self._inspect(on_gpu, questions)
            return self._inspection

    def step(self, step: Step, strength: float) -> Pending:
        with self.resources.current():
            window = list(step.window)
            wait(self._work, self._uploaded)
            if not step.skipped:
                self._steps.launch(window, first=bool(step.first))
            stepped, slot = next(self._stepped), window[len(window) // 2]
            self._last_readers |= dict.fromkeys(window, stepped)
            if self._pool:
                address, frame = self._pool.take(self._work, self._caller)
                self._convert_result(slot, address, strength, stepped)
                return partial(self._hand_over, frame, stepped, self._caller)
            pinned, address, downloaded = next(self._outgoing)
            wait(self._work, downloaded)
            self._convert_result(slot, address, strength, stepped)
            wait(self._downloads, stepped)
            call(
                "cuMemcpyDtoHAsync", pinned.ctypes.data, address, self._form.bytes, self._downloads
            )
            record(downloaded, self._downloads)
            return partial(self._collect, pinned, downloaded)

    def read(self, output: str) -> np.ndarray:
        with self.resources.current():
            return self._execution.tensors[output].download(self._steps.outputs[output], self._work)

    @property
    def is_open(self) -> bool:
        return self._release.alive

    def close(self) -> None:
        self._release()
        self._pool = None

    def _upload(self, frame: Frame) -> RawPixels:
        pinned, address, sent = next(self._incoming)
        call("cuEventSynchronize", sent)
        if self._form.is_picture:
            copy_on_host(frame.raw, self._form.at(pinned.ctypes.data))
        else:
            self._copier.copy(pinned, frame.planes[0].owner)
        call("cuMemcpyHtoDAsync", address, pinned.ctypes.data, self._form.bytes, self._uploads)
        record(sent, self._uploads)
        return self._form.at(address)

    def _fill(self, slot: int, frame: RawPixels) -> None:
        if slot in self._last_readers:
            wait(self._uploads, self._last_readers[slot])
        jobs = self._conversion.inward(frame, slot, self._steps.slots[slot], self._workspace)
        launch_frame_jobs(jobs, self._uploads)
        record(self._uploaded, self._uploads)

    def _inspect(self, frame: RawPixels, questions: Questions) -> None:
        answers, size = self._inspection_on_gpu, inspection_bytes(questions)
        call("cuMemsetD8Async", answers, 0, ctypes.sizeof(Survey), self._uploads)
        jobs = self._conversion.inspect(frame, questions, answers, self._workspace)
        launch_frame_jobs(jobs, self._uploads)
        call("cuMemcpyDtoHAsync", self._inspection.address, answers, size, self._uploads)
        record(self._inspected, self._uploads)
        call("cuEventSynchronize", self._inspected)

    def _convert_result(self, slot: int, address: int, strength: float, done: Any) -> None:
        planes, result = (
            (self._steps.slots[slot], self._steps.outputs[RESTORED]),
            self._form.at(address),
        )
        jobs = self._conversion.outward(result, slot, *planes, strength, self._workspace)
        launch_frame_jobs(jobs, self._work)
        record(done, self._work)

    def _hand_over(self, frame: Any, stepped: Any, caller: int) -> Any:
        with self.resources.current():
            wait(caller, stepped)
        return frame

    def _collect(self, pinned: np.ndarray, downloaded: Any) -> np.ndarray:
        with self.resources.current():
            call("cuEventSynchronize", downloaded)
        return self._copier.copy_of(pinned)
