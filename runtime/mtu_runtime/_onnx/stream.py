"""One session's frames and state in ONNX Runtime."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext

import numpy as np
import onnxruntime

from .._core.errors import ModelError
from .._native.backend import SLOTS, Pending
from .._native.conversion import Conversion, run_on_host
from .._native.declarations import Needs, Questions, Step
from .._native.frames import Frame, FrameForm
from .._native.inspection import Inspection
from .._native.memory import MemoryBudget, MemoryShare
from .._native.model_format import EXPORT_AGAIN, FIRST, FRAME_INPUTS, RESTORED
from .model import State, running


class OnnxRunner:
    """ONNX Runtime's session, with its threads, its pool of memory, and its way to move tensors."""

    def __init__(
        self, session: onnxruntime.InferenceSession, gpu: int | None, budget: MemoryBudget | None
    ) -> None:
        self.session, self.gpu = session, gpu
        self.budget = budget  # only the CPU's memory is counted
        self.place = ("cpu", 0) if gpu is None else ("cuda", gpu)

    def running(self) -> AbstractContextManager[None]:
        """Every call to the session, or to one of its tensors, is made inside this."""
        return running()

    def value_of(self, array: np.ndarray) -> onnxruntime.OrtValue:
        """A tensor on the device. On the CPU it shares the array's memory."""
        return onnxruntime.OrtValue.ortvalue_from_numpy(array, *self.place)

    def upload(self, array: np.ndarray, value: onnxruntime.OrtValue) -> None:
        """Bring a tensor from value_of up to date with its array."""
        if self.gpu is not None:
            value.update_inplace(array)

    def download(self, value: onnxruntime.OrtValue) -> np.ndarray:
        return np.asarray(value.numpy())


class OnnxStream:
    _share: MemoryShare | None = None

    def __init__(
        self,
        runner: OnnxRunner,
        form: FrameForm,
        conversion: Conversion,
        states: Sequence[State],
        needs: Needs,
    ) -> None:
        self._runner = runner
        self._form, self._conversion, self._states = form, conversion, states
        self._output_names = [output.name for output in runner.session.get_outputs()]
        try:
            if runner.budget:
                self._share = MemoryShare(runner.budget, needs, form.width, form.height)
            self._make_buffers()
        except BaseException:
            self.close()
            raise

    def _make_buffers(self) -> None:
        self._workspace = _zeros((self._conversion.workspace_bytes,), np.uint8)
        self._inspection = Inspection()
        self._planes = [_zeros((1, 3, *self._form.padded), np.float32) for _ in range(SLOTS)]
        self._slots = [self._runner.value_of(planes) for planes in self._planes]
        self._outputs = {state.output: self._blank(state) for state in self._states}
        self._spares = {
            state.output: self._outputs[state.output] if state.in_place else self._blank(state)
            for state in self._states
        }
        if self._share:
            self._share.settle()

    def store(self, slot: int, frame: Frame, questions: Questions) -> Inspection:
        planes, workspace = self._planes[slot], self._workspace.ctypes.data
        run_on_host(self._conversion.inward(frame.raw, slot, planes.ctypes.data, workspace))
        with self._runner.running():
            self._runner.upload(planes, self._slots[slot])
        return self._inspection.make_on_host(self._conversion, frame.raw, questions, workspace)

    def step(self, step: Step, strength: float) -> Pending:
        window = list(step.window)
        slot = window[len(window) // 2]
        planes = restored = self._planes[slot]
        with self._runner.running():
            if not step.skipped:
                self._run(window, first=bool(step.first))
                restored = self.read(RESTORED)
            pixels = np.empty(self._form.shape, self._form.dtype)
        if restored.shape != planes.shape or restored.dtype != np.float32:
            raise ModelError(f"The model's output is not a frame. {EXPORT_AGAIN}")
        result, workspace = self._form.at(pixels.ctypes.data), self._workspace.ctypes.data
        addresses = planes.ctypes.data, restored.ctypes.data
        run_on_host(self._conversion.outward(result, slot, *addresses, strength, workspace))
        return lambda: pixels

    def read(self, output: str) -> np.ndarray:
        with self._runner.running():
            return self._runner.download(self._outputs[output])

    def close(self) -> None:
        share = self._share
        with self._runner.running() if vars(self) else nullcontext():
            vars(self).clear()  # this lets go of the runner, even if the stream is still held
        if share:
            # This comes last, since the end of a budget hands freed memory back to the system.
            share.close()

    __del__ = close

    def _run(self, window: Sequence[int], *, first: bool) -> None:
        binding = self._runner.session.io_binding()
        for name, slot in zip(FRAME_INPUTS, window, strict=True):
            binding.bind_ortvalue_input(name, self._slots[slot])
        flag = np.array([first], np.int32)
        binding.bind_cpu_input(FIRST, flag)
        for state in self._states:
            binding.bind_ortvalue_input(state.input, self._outputs[state.output])
        for name in self._output_names:
            if name in self._spares:
                binding.bind_ortvalue_output(name, self._spares[name])
            else:
                binding.bind_output(name, *self._runner.place)
        with self._share.step() if self._share else nullcontext():
            self._runner.session.run_with_iobinding(binding)
        values = binding.get_outputs()
        binding.clear_binding_inputs()  # the outputs keep the binding alive
        written = dict(zip(self._output_names, values, strict=True)) | self._spares
        self._spares = {name: self._outputs[name] for name in self._spares}
        self._outputs = written

    def _blank(self, state: State) -> onnxruntime.OrtValue:
        return self._runner.value_of(_zeros(state.shape, state.dtype))


def _zeros(shape: tuple[int, ...], dtype: type[np.generic]) -> np.ndarray:
    """Zeros that are really written, so that the system counts them. See Note [Counting memory]."""
    return np.full(shape, 0, dtype)
