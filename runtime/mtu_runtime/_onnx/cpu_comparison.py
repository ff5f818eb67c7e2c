"""Holding a GPU's back end to the CPU on a short clip, before it is trusted with footage.

Note [A small frame stands for a large one]
The GPU runs at the real size, where the CPU might take minutes. But the clip's texture repeats,
and the network sees only so far. So the CPU runs a frame that is some whole periods smaller, and
each pixel of the large frame has a twin there: near an edge the pixel as near that edge, and
otherwise one in the middle period.
"""

import tempfile
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Protocol

import numpy as np

from .._core.errors import DeviceError, FrameError
from .._core.made_up_clip import PERIOD, made_up_tiles, tiled
from .._core.progress import progress_display
from .._core.tolerances import FP16, decibels
from .._native.backend import SLOTS, Backend, Stream
from .._native.clip import DELAY, Clip
from .._native.frames import FrameForm, host_frame
from .._native.model_format import ModelInfo
from .backend import cpu_backend

Size = tuple[int, int]  # height and width

# A shot of this length captures every CUDA graph of a plan, and launches one a second time.
_SHOT_FRAMES = 2 * DELAY + SLOTS + 1
_SHOTS = 2  # the second shows that nothing of the first is left in the stream
_STATE, _STATE_STRIDE = "detail", 3  # every third pixel meets each place in a cell
_SMALLEST_STAND_IN = 4 * PERIOD


class Testable(Protocol):
    """The part of a back end that the test uses."""

    @property
    def info(self) -> ModelInfo: ...

    def open(self, form: FrameForm) -> Stream: ...


@dataclass(frozen=True)
class _Step:
    restored: np.ndarray
    state: np.ndarray | None  # H×W×C


def compare_with_cpu(
    tested: Testable,
    model: bytes,
    size: Size,
    *,
    threads: int | None,
    subject: str,
    remedy: str,
    title: str,
    shot_frames: int = _SHOT_FRAMES,
) -> None:
    """Raise DeviceError unless `tested` gives the frames and the state that the CPU gives."""

    def require(part: str, level: float, least: float) -> None:
        if level < least:
            raise DeviceError(
                f"{subject} fails its test: {part} is {level:.1f} dB from the CPU's, under "
                f"{least} dB. {remedy}"
            )

    with closing(_on_cpu(model, threads)) as cpu, progress_display("frames") as progress:
        small = _stand_in_size(cpu, size)
        rows, columns = map(_twins, size, small)
        with (
            closing(_steps(tested, size, shot_frames)) as on_device,
            closing(_steps(cpu, small, shot_frames)) as on_cpu,
        ):
            steps = zip(on_device, on_cpu, strict=True)
            for got, expected in progress.track(steps, _SHOTS * shot_frames, description=title):
                # FP16's limits serve both precisions, since twins differ a little.
                difference = got.restored - expected.restored[rows][:, columns]
                require("a frame", decibels(difference, 1), FP16.psnr)
                if got.state is not None and expected.state is not None:
                    some = slice(None, None, _STATE_STRIDE)
                    state = expected.state[rows[some]][:, columns[some]].astype(np.float32)
                    difference = got.state[some, some, : state.shape[2]] - state
                    power = float(np.mean(np.square(state)))
                    require("its state", decibels(difference, power), FP16.state_snr)


def _on_cpu(model: bytes, threads: int | None) -> Backend:
    with tempfile.TemporaryDirectory(prefix="mtu-") as folder:
        path = Path(folder) / "model.onnx"
        path.write_bytes(model)
        return cpu_backend(path, threads=threads)


def _stand_in_size(cpu: Backend, size: Size) -> Size:
    height, width = (min(side, _SMALLEST_STAND_IN + side % PERIOD) for side in size)
    try:
        cpu.open(FrameForm(height, width, np.dtype(np.float32))).close()
    except FrameError:  # a file of fixed size takes no smaller frame
        return size
    return height, width


def _twins(side: int, small: int) -> np.ndarray:
    """For each place along the large frame's side, the place of its twin along the small one's."""
    places, middle = np.arange(side), max(small - PERIOD, 0) // 2
    periods = np.clip((places - middle) // PERIOD, 0, (side - small) // PERIOD)
    return np.asarray(places - periods * PERIOD)


def _steps(backend: Testable, size: Size, shot_frames: int) -> Generator[_Step, None, None]:
    tiles = made_up_tiles(_SHOTS * shot_frames, cut=shot_frames)
    last_steady = max(shot_frames - DELAY - 1, 1)
    has_state = _STATE in backend.info.state_pairs.values()
    with closing(backend.open(FrameForm(*size, np.dtype(np.float32)))) as stream:
        for _ in range(_SHOTS):
            frames = (host_frame(tiled(tile, *size)) for tile in islice(tiles, shot_frames))
            clip = Clip(stream, scene_cuts=False)
            for index, pending in enumerate(
                filter(None, chain(map(clip.add, frames), clip.finish()))
            ):
                yield _Step(
                    pending(), _state(stream) if has_state and index == last_steady else None
                )


def _state(stream: Stream) -> np.ndarray:
    return np.moveaxis(stream.read(_STATE)[0], 0, -1)
