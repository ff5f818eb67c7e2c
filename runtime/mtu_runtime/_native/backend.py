"""What a back end supplies. The session checks the frames and decides the order of the steps."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from .declarations import Questions, Step
from .frames import Frame, FrameForm
from .inspection import Inspection
from .model_format import ModelInfo
from .samples import Samples

SLOTS = 6  # kSlots in runtime/cpp/common/frames/clip_window.h

# Calling it waits for a restored frame and returns it. At most two may be outstanding at once, and
# they must be called in order.
Pending = Callable[[], Any]


class Stream(Protocol):
    """The frame slots and the state of one session."""

    def store(self, slot: int, frame: Frame, questions: Questions) -> Inspection:
        """Copy a frame in, and answer the questions. The answers last until the next call."""

    def step(self, step: Step, strength: float) -> Pending:
        """Start a step. At a strength of zero, its result is the frame as it was given."""

    def read(self, output: str) -> np.ndarray:
        """A 1×C×H×W output of the last step, for mtu-check."""

    def close(self) -> None: ...


class Backend(Protocol):
    info: ModelInfo
    device: str  # cpu, cuda, tensorrt or webgpu
    description: str
    computes_in_fp16: bool
    gpu: int | None

    def describe(self, array: Any, cuda_stream: int | None) -> Samples:
        """Find a caller's array, and refuse one that lies where this back end cannot read it."""

    def open(self, form: FrameForm) -> Stream: ...

    def gpu_memory(self) -> int | None:
        """Bytes that the model and its streams hold on the GPU, where that is known."""

    def close(self) -> None: ...
