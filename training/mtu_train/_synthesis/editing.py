"""What an editor does to footage: titles, logos, black bars, dissolves and monochrome."""

import cv2
import numpy as np

from mtu_runtime.internal.model_format import CELL

from .._material.pairs import Image
from .._material.training_clip import Floats, TrainingClip
from .drawn import drawn_title
from .lighting import darkened, faded, ramp, relit


def sometimes_edited(rng: np.random.Generator, clip: TrainingClip) -> TrainingClip:
    """Each change has its own chance, and they come in the order that they do in life."""
    chances = (
        (0.16, relit),
        (0.04, darkened),
        (0.03, dissolved),
        (0.13, titled),
        (0.2, faded),
        (0.03, barred),
        (0.07, monochrome),
    )
    for chance, change in chances:
        if rng.random() < chance:
            clip = change(rng, clip)
    return clip


def dissolved(rng: np.random.Generator, clip: TrainingClip) -> TrainingClip:
    """A dissolve, or at its shortest a cut. The clip upside down stands for the other shot."""
    shares = ramp(rng, len(clip.sharp), shortest=0.3, longest=20)

    def mixed(frames: Image) -> Image:
        pairs = zip(frames, shares, strict=True)
        return np.array([cv2.addWeighted(f, 1 - s, cv2.flip(f, -1), s, 0) for f, s in pairs])

    flow = np.where(shares.reshape(-1, 1, 1, 1) > 0.5, -clip.flow[:, ::-1, ::-1], clip.flow)
    return TrainingClip(mixed(clip.blurry), mixed(clip.sharp), flow)


def titled(rng: np.random.Generator, clip: TrainingClip) -> TrainingClip:
    """Sharp titles and logos that come and go, stay, or scroll."""
    count, height, width = clip.sharp.shape[:3]
    start = int(rng.integers(-2, count - 3))
    while start < count:
        end = start + int(rng.integers(2, 7) if rng.random() < 0.85 else count)
        fading = rng.uniform(2, 4) if rng.random() < 0.15 else 1.0
        times = np.arange(count)
        opacity = (np.minimum(times - start + 1, end - times) / fading).clip(0, 1)
        scroll = int(rng.integers(1, 9)) if rng.random() < 0.15 else 0
        clip = _overlaid(clip, drawn_title(rng, height, width), opacity, scroll)
        start = end + int(rng.integers(0, 6))
    return clip


def barred(rng: np.random.Generator, clip: TrainingClip) -> TrainingClip:
    """The black bars of a picture that has another shape than its frame."""
    count, height, width = clip.sharp.shape[:3]
    bars = np.zeros((height, width, 4), np.float32)
    depth = rng.integers(height // 8, height // 3)
    bars[:depth, :, 3] = bars[-depth:, :, 3] = 1
    return _overlaid(clip, bars, np.ones(count), scroll=0)


def monochrome(_: np.random.Generator, clip: TrainingClip) -> TrainingClip:
    def grey(frames: Image) -> Image:
        return np.array([cv2.cvtColor(f, cv2.COLOR_RGB2GRAY) for f in frames])[..., None]

    return clip.with_each(lambda frames: grey(frames).repeat(3, 3))


def _overlaid(clip: TrainingClip, overlay: Floats, opacity: Floats, scroll: int) -> TrainingClip:
    """`overlay` is premultiplied RGBA, with colours up to 255 and alpha up to 1."""
    blurry, sharp, flow = clip.blurry.copy(), clip.sharp.copy(), clip.flow.copy()
    for time in np.flatnonzero(opacity):
        shown = np.roll(overlay, -scroll * time, 0) * np.float32(opacity[time])
        for frames in (blurry, sharp):
            frames[time] = cv2.convertScaleAbs(frames[time] * (1 - shown[..., 3:]) + shown[..., :3])
        flow[time][shown[2::CELL, 2::CELL, 3] > 0.5] = (0, scroll)
    return TrainingClip(blurry, sharp, flow)
