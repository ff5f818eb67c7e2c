"""What a back end supplies. The session checks the frames and decides the order of the steps."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from .frames import Frame, FrameForm
from .model_format import ModelInfo

SLOTS = 6  # kSlots in runtime/cpp/common/frames/clip_window.h

# Calling it waits for a restored frame and returns it. At most two may be outstanding at once, and
# they must be called in order.
Pending = Callable[[], Any]


class Stream(Protocol):
    """The frame slots and the state of one session."""

    def store(self, slot: int, frame: Frame, *, thumbnail: bool) -> np.ndarray | None:
        """Copy a frame in, and give its thumbnail if asked."""

    def step(self, window: Sequence[int], *, first: bool) -> Pending:
        """Start a step on the frames in these five slots. `first` says that it begins a shot."""

    def read(self, output: str) -> np.ndarray:
        """A 1×C×H×W output of the last step, for mtu-check."""

    def close(self) -> None: ...


class Backend(Protocol):
    info: ModelInfo
    device: str  # cpu, cuda, tensorrt or webgpu
    description: str
    computes_in_fp16: bool
    gpu: int | None

    def describe(self, frame: Any, cuda_stream: int | None) -> Frame:
        """Check a caller's frame, and refuse one that lies where this back end cannot read it."""

    def open(self, form: FrameForm) -> Stream: ...

    def gpu_memory(self) -> int | None:
        """Bytes that the model and its streams hold on the GPU, where that is known."""

    def close(self) -> None: ...
