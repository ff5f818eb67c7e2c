"""Light that changes within a clip.

A change is made to the blurry and the sharp frames alike, since the network should remove only
blur. Without such clips, it takes any difference between neighbouring frames for blur.
"""

import cv2
import numpy as np

from .._material.pairs import Image
from .._material.training_clip import Floats, TrainingClip
from .chance import sometimes

_GRID = 16  # light is smooth, so it is drawn on this many points a side and enlarged
_PLACES = np.linspace(0, 1, _GRID)


def relit(rng: np.random.Generator, clip: TrainingClip) -> TrainingClip:
    """The clip under one kind of changing light."""
    kinds = (_flashes, _flashes, _strobe, _strobe, _mains_flicker, _drift, _step, _moving_lights)
    gains = kinds[rng.integers(len(kinds))](rng, len(clip.sharp))
    return _multiplied(clip, gains)


def faded(rng: np.random.Generator, clip: TrainingClip) -> TrainingClip:
    """The clip fading to or from black, or white."""
    # Fades often open or close a clip, where the network has no frames beyond to go by.
    at_end = rng.random() < 0.4
    shown = ramp(rng, len(clip.sharp), shortest=3, longest=24, at_end=at_end)
    # The faintest frames are the ones that get spoilt, so most fades stop just short of blank.
    faintest = sometimes(rng, 1 if at_end else 0.75, 0.04, 0.25)
    shown = faintest + (1 - faintest) * shown
    backdrop = 255 if rng.random() < 0.4 else 0
    return _multiplied(clip, shown.reshape(-1, 1, 1, 1), backdrop * (1 - shown))


def darkened(rng: np.random.Generator, clip: TrainingClip) -> TrainingClip:
    return _multiplied(clip, np.full((len(clip.sharp), 1, 1, 1), rng.uniform(0.12, 0.5)))


def ramp(
    rng: np.random.Generator, frames: int, *, shortest: float, longest: float, at_end: bool = False
) -> Floats:
    """For each frame, a share that rises from 0 to 1, or falls, somewhere within the clip.

    With `at_end`, it is 0 in just the first frame or the last.
    """
    length = np.exp(rng.uniform(np.log(shortest), np.log(longest)))
    start = 0 if at_end else rng.uniform(2, frames - 2) - length / 2
    rising: Floats = ((np.arange(frames) - start) / length).clip(0, 1)
    return rising if rng.random() < 0.5 else rising[::-1]


def _flashes(rng: np.random.Generator, frames: int) -> Floats:
    lit = np.zeros(frames)
    afterglow = sometimes(rng, 0.4, 0, 0.6)
    for start in rng.integers(0, frames, rng.integers(1, 4)):
        lit[start:] += afterglow ** np.arange(frames - start)
    return _bursts(rng, lit.clip(0, 1))


def _strobe(rng: np.random.Generator, frames: int) -> Floats:
    if rng.random() < 0.25:  # as a projector or a fire flickers
        return _bursts(rng, rng.random(frames))
    phase = (np.arange(frames) / rng.uniform(2, 6) + rng.random()) % 1
    return _bursts(rng, (phase < rng.uniform(0.2, 0.7)).astype(float))


def _bursts(rng: np.random.Generator, lit: Floats) -> Floats:
    """Gains for a lamp that is on by the share `lit` in each frame."""
    dim = rng.uniform(0.15, 1.0)
    bright = min(dim * np.exp(rng.uniform(np.log(1.15), np.log(6))), 2.5)
    reach = np.ones((len(lit), _GRID, _GRID, 1))
    match rng.choice(3, p=[0.65, 0.2, 0.15]):
        case 1:  # the lamp lights only what is near it
            reach = reach * _spot(rng.random(2), rng.uniform(0.2, 0.7))
        case 2:  # a rolling shutter catches a flash in only some of its rows
            reach = reach * (rng.uniform(0.2, 1.2, (len(lit), 1)) > _PLACES)[..., None, None]
    gains: Floats = dim + (bright - dim) * lit.reshape(-1, 1, 1, 1) * reach * _tint(rng)
    return gains


def _mains_flicker(rng: np.random.Generator, frames: int) -> Floats:
    """The lamps beat against the frame rate, and a rolling shutter spreads that into bands."""
    bands = sometimes(rng, 0.6, 0.2, 2)
    turns = np.arange(frames)[:, None] * rng.uniform(0.05, 0.5) + bands * _PLACES + rng.random()
    gains: Floats = 1 + rng.uniform(0.02, 0.2) * np.sin(2 * np.pi * turns)
    return gains[..., None, None]


def _drift(rng: np.random.Generator, frames: int) -> Floats:
    """Automatic exposure and white balance, on their way to a new setting."""
    exposure = rng.normal(rng.normal(0, 0.04), 0.015, (frames, 1))
    balance = rng.normal(rng.normal(0, 0.012, 3), 0.004, (frames, 3))
    logarithms = np.cumsum(exposure + balance, 0)
    gains: Floats = np.exp(logarithms - logarithms.mean(0))
    return gains.reshape(frames, 1, 1, 3)


def _step(rng: np.random.Generator, frames: int) -> Floats:
    """A lamp is switched on or off."""
    return _bursts(rng, ramp(rng, frames, shortest=0.5, longest=3))


def _moving_lights(rng: np.random.Generator, frames: int) -> Floats:
    """Spotlights, headlamps and shadows that sweep over the scene."""
    gains = np.full((frames, _GRID, _GRID, 3), rng.uniform(0.4, 1))
    for _ in range(rng.integers(1, 4)):
        middle, velocity, radius = rng.random(2), rng.normal(0, 0.12, 2), rng.uniform(0.08, 0.4)
        strength = rng.uniform(-0.7, 1.5) * _tint(rng)
        for time in range(frames):
            gains[time] *= 1 + strength * _spot(middle + velocity * (time - frames / 2), radius)
    return gains


def _spot(centre: Floats, radius: float) -> Floats:
    distances = np.hypot(_PLACES[:, None] - centre[0], _PLACES - centre[1])
    spot: Floats = np.exp(-0.5 * (distances / radius) ** 2)
    return spot[..., None]


def _tint(rng: np.random.Generator) -> Floats:
    return rng.uniform(0.1, 1, 3) if rng.random() < 0.25 else np.ones(3)


def _multiplied(clip: TrainingClip, gains: Floats, offsets: Floats | None = None) -> TrainingClip:
    """`gains` is frames × rows × columns × colours, where any of the last three may be 1."""
    count, height, width = clip.sharp.shape[:3]
    grids = np.broadcast_to(gains, (count, _GRID, _GRID, 3)).astype(np.float32, order="C")
    fields = [cv2.resize(grid, (width, height)) for grid in grids]
    added = np.zeros(count) if offsets is None else offsets

    def lit(frames: Image) -> Image:
        parts = zip(frames, fields, added, strict=True)
        return np.array([cv2.convertScaleAbs(f * gain, beta=add) for f, gain, add in parts])

    return clip.with_each(lit)
