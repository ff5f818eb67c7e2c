"""Holding a new plan to the CPU on a short clip.

Note [A small frame stands for a large one]
The plan runs at its real size, where the CPU might take minutes. But the clip's texture repeats,
and the network sees only so far. So the CPU runs a frame that is some whole periods smaller, and
each pixel of the large frame has a twin there: near an edge the pixel as near that edge, and
otherwise one in the middle period.
"""

import tempfile
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

import numpy as np

from .._core.console import progress_bar
from .._core.errors import DeviceError
from .._core.made_up_clip import PERIOD, made_up_tiles, tiled
from .._core.tolerances import FP16, decibels
from .._native.backend import SLOTS, Backend, Stream
from .._native.clip import DELAY, Clip
from .._native.frames import host_frame
from .._onnx.backend import OnnxBackend
from .._tensorrt.backend import PlanBackend
from .sizes import Size

_FRAMES = 2 * DELAY + SLOTS + 1  # enough to capture every graph, and to launch one a second time
_LAST_STEADY = _FRAMES - DELAY - 1
_STATE, _STATE_STRIDE = "detail", 3  # every third pixel meets each place in a cell
_SMALLEST_STAND_IN = 4 * PERIOD
_NAME = Path("the new plan")


@dataclass(frozen=True)
class _Step:
    restored: np.ndarray
    state: np.ndarray | None  # H×W×C


def verify_plan(
    plan: bytes,
    model: bytes,
    sizes: tuple[Size, ...],
    *,
    graphs: bool,
    gpu: int,
    threads: int | None,
) -> None:
    for size in sizes:
        _verify_size(plan, model, size, graphs=graphs, gpu=gpu, threads=threads)


def _verify_size(
    plan: bytes, model: bytes, size: Size, *, graphs: bool, gpu: int, threads: int | None
) -> None:
    """Raise DeviceError unless the plan, run this way, agrees with its ONNX file."""
    (small_height, rows), (small_width, columns) = map(_twins, size)
    with (
        closing(_on_cpu(model, threads)) as cpu,
        closing(PlanBackend(_NAME, content=plan, gpu=gpu, allow_host_code=False)) as tested,
        progress_bar("frames") as progress,
    ):
        tested.graphs = graphs
        steps = zip(_steps(tested, size), _steps(cpu, (small_height, small_width)), strict=True)
        for got, expected in progress.track(steps, 2 * _FRAMES, description="Testing the plan"):
            # FP16's limits for both precisions, since twins differ a little.
            difference = got.restored - expected.restored[rows][:, columns]
            _require("a frame", decibels(difference, 1), FP16.psnr)
            if got.state is not None and expected.state is not None:
                some = slice(None, None, _STATE_STRIDE)
                state = expected.state[rows[some]][:, columns[some]].astype(np.float32)
                difference = got.state[some, some, : state.shape[2]] - state
                snr = decibels(difference, float(np.mean(np.square(state))))
                _require("its state", snr, FP16.state_snr)
        if graphs and not tested.graphs_captured:
            raise DeviceError("No CUDA graph could be captured.")


def _on_cpu(model: bytes, threads: int | None) -> Backend:
    with tempfile.TemporaryDirectory(prefix="mtu-") as folder:
        path = Path(folder) / "model.onnx"
        path.write_bytes(model)
        return OnnxBackend(path, gpu=None, threads=threads, native=True)


def _twins(side: int) -> tuple[int, np.ndarray]:
    """The small frame's side, and the place on it of each place on the large one's."""
    small = min(side, _SMALLEST_STAND_IN + side % PERIOD)
    places, middle = np.arange(side), max(small - PERIOD, 0) // 2
    periods = np.clip((places - middle) // PERIOD, 0, (side - small) // PERIOD)
    return small, places - periods * PERIOD


def _steps(backend: Backend, size: Size) -> Iterator[_Step]:
    tiles = made_up_tiles(2 * _FRAMES, cut=_FRAMES)
    frames = (host_frame(tiled(tile, *size)) for tile in tiles)
    first = next(frames)
    remaining = chain([first], frames)
    has_state = _STATE in backend.info.state_pairs.values()
    with closing(backend.open(first.form)) as stream:
        for _ in range(2):  # the second shot replays every graph after plain launches
            clip = Clip(stream, scene_cuts=False)
            results = filter(None, chain(map(clip.add, islice(remaining, _FRAMES)), clip.finish()))
            for index, pending in enumerate(results):
                wanted = has_state and index == _LAST_STEADY
                yield _Step(pending(), _state(stream) if wanted else None)


def _state(stream: Stream) -> np.ndarray:
    return np.moveaxis(stream.read(_STATE)[0], 0, -1)


def _require(subject: str, level: float, least: float) -> None:
    if level < least:
        raise DeviceError(
            f"The new plan fails its test: {subject} is {level:.1f} dB from the CPU's, under "
            f"{least} dB. Try another TensorRT version, and report a fault."
        )
