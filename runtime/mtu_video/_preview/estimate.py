"""How long a run would take, from a few frames that are timed on this machine."""

import math
import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import islice, repeat
from pathlib import Path
from tempfile import TemporaryDirectory

import av
import numpy as np

from mtu_runtime import Engine
from mtu_runtime.internal.commands import Device

from .._pixels.colour import add_change, to_rgb
from .._pixels.filtering import filtered
from .._write.output import Output

# Few large frames are encoded, since HEVC can take longer over one than the model does.
_ENCODED_PIXELS, _LEAST_ENCODED, _MOST_ENCODED = 12 * 1920 * 1080, 8, 48
_LEAST_STEPS, _MOST_STEPS, _ENOUGH_SECONDS = 2, 10, 0.8
_PROBED_PIXELS, _LONG_STEP_SECONDS = 256 * 144, 0.4


@dataclass(frozen=True)
class Pace:
    """The seconds that a frame takes on each of the pipeline's three threads."""

    reading: float
    model: float
    writing: float
    shares_cpu: bool  # A model on the CPU takes every core, so the three cannot overlap.

    def seconds(self, frames: int, skipped_share: float = 0) -> float:
        parts = self.reading, self.model * (1 - skipped_share), self.writing
        return frames * (sum(parts) if self.shares_cpu else max(parts))


def time_reading_and_writing(
    frames: Iterator[av.VideoFrame], output: Output
) -> tuple[float, float]:
    """The seconds for each frame. The packets are thrown away."""
    count, reading, writing = 0, 0.0, 0.0
    rgb = None
    with TemporaryDirectory() as folder, closing(output.encoder(Path(folder), None)) as encoder:
        asked = time.perf_counter()
        for frame in islice(frames, _MOST_ENCODED):
            rgb = to_rgb(frame, rgb)
            read = time.perf_counter()
            reading += read - asked if count else 0  # The first frame's time includes the seek.
            before = filtered(frame)
            add_change(frame, rgb, rgb)
            encoder.encode(before, frame)
            count, asked = count + 1, time.perf_counter()
            writing += asked - read
            if count >= max(_ENCODED_PIXELS / (frame.width * frame.height), _LEAST_ENCODED):
                break
        encoder.finish()
        writing += time.perf_counter() - asked
    return reading / max(count - 1, 1), writing / max(count, 1)


def time_model(engine: Engine, scale: float, frame: np.ndarray) -> float:
    """The seconds for each frame of this size.

    A CPU's time grows with the pixels once a step is long enough to keep its cores busy. So it
    gets only as large a part of the frame as makes a step that long.
    """
    height, width = map(int, frame.shape[:2])
    pixels = _PROBED_PIXELS / scale**2
    if engine.info.device == Device.cpu and pixels < width * height:
        pixels *= _LONG_STEP_SECONDS / _step_seconds(engine, scale, _part(frame, pixels), 0)
        frame = _part(frame, max(pixels, _PROBED_PIXELS / scale**2))
    return _step_seconds(engine, scale, frame, _ENOUGH_SECONDS) * width * height * 3 / frame.size


def _part(frame: np.ndarray, pixels: float) -> np.ndarray:
    """About that many pixels of the frame, in its shape."""
    height, width = frame.shape[:2]
    share = math.sqrt(pixels / (width * height))
    return np.ascontiguousarray(frame[: math.ceil(height * share), : math.ceil(width * share)])


def _step_seconds(engine: Engine, scale: float, frame: np.ndarray, enough: float) -> float:
    steps, elapsed = 0, 0.0
    with engine.session(scale=scale, bits=16) as session:
        results = session.process(repeat(frame))
        next(results)  # The first step also sets the memory up.
        began = time.perf_counter()
        while steps < _LEAST_STEPS or (steps < _MOST_STEPS and elapsed < enough):
            next(results)
            steps, elapsed = steps + 1, time.perf_counter() - began
    return elapsed / steps
