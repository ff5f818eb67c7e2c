"""A short training clip, and its true motion."""

from collections.abc import Callable
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

from mtu_runtime.internal.model_format import CELL

from .pairs import Image

CLIP_FRAMES = 13
Floats = NDArray[np.floating]  # FP32, though NumPy's stubs widen most results


@dataclass(frozen=True)
class TrainingClip:
    blurry: Image  # T×H×W×3
    sharp: Image
    # T×H/4×W/4×2: the way from each cell to its place in the frame before, in pixels, x then y.
    flow: Floats

    def with_each(self, change: Callable[[Image], Image]) -> "TrainingClip":
        """The clip with the same change made to its blurry and its sharp frames."""
        return TrainingClip(change(self.blurry), change(self.sharp), self.flow)

    def reoriented(self, rng: np.random.Generator) -> "TrainingClip":
        """One of the eight flips and turns, without copying the frames."""
        blurry, sharp, flow = self.blurry, self.sharp, self.flow
        for axis, sign in ((1, (1, -1)), (2, (-1, 1))):
            if rng.random() < 0.5:
                blurry, sharp = np.flip(blurry, axis), np.flip(sharp, axis)
                flow = np.flip(flow, axis) * np.array(sign, np.float32)
        if rng.random() < 0.5:
            blurry, sharp = blurry.swapaxes(1, 2), sharp.swapaxes(1, 2)
            flow = flow.swapaxes(1, 2)[..., ::-1]
        return TrainingClip(blurry, sharp, flow)


def estimate_flow(sharp: Image) -> Floats:
    """`TrainingClip.flow` for real frames, by dense inverse search at half size."""
    count, height, width = sharp.shape[:3]
    flow = np.zeros((count, height // CELL, width // CELL, 2), np.float32)
    half = (max(width // 2, 32), max(height // 2, 32))
    grey = [
        cv2.resize(cv2.cvtColor(frame, cv2.COLOR_RGB2GRAY), half, interpolation=cv2.INTER_AREA)
        for frame in sharp
    ]
    search = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_FAST)
    search.setFinestScale(1)
    for time in range(1, count):
        found = search.calc(grey[time], grey[time - 1], None)  # type: ignore[call-overload]
        cells = cv2.resize(found, (width // CELL, height // CELL), interpolation=cv2.INTER_AREA)
        flow[time] = cells * (width / half[0], height / half[1])
    return flow
