"""Response curves: how a camera codes light as pixel values.

Blur is an average of light, so the curve decides how much brighter a blurred edge looks than the
mean of its pixels. REDS acts as gamma 4 does, and GoPro's pairs as gamma 1.
"""

from collections.abc import Callable

import cv2
import numpy as np
from numpy.typing import NDArray

from .._material.pairs import Image
from .._material.training_clip import Floats

_Values = NDArray[np.float64]
_ROOT = 4  # light is looked up by its fourth root, so that shadows get their share of the table
_ENTRIES = 4096
_CLIPPED_LEVELS = 6


class Curve:
    """`decode` is any rising function from pixel values in [0, 1] to light."""

    def __init__(self, decode: Callable[[_Values], _Values]) -> None:
        values = np.linspace(0, 1, 255 * 16 + 1)
        light = decode(values)
        light = (light - light[0]) / (light[-1] - light[0])
        self._light = light[::16].astype(np.float32)
        roots = np.linspace(0, 1, _ENTRIES)
        self._levels = np.interp(roots**_ROOT, light, 255 * values).astype(np.float32)

    def to_light(self, picture: Image, highlight_gain: float = 1.0) -> Floats:
        """Clipped highlights were brighter than white, and so leave brighter streaks."""
        table = self._light.copy()
        table[-_CLIPPED_LEVELS:] *= np.linspace(1, highlight_gain, _CLIPPED_LEVELS)
        return cv2.LUT(picture, table)  # type: ignore[return-value]

    def to_levels(self, light: Floats) -> Floats:
        """Pixel values from 0 to 255, not yet rounded."""
        roots = np.sqrt(np.sqrt(light.clip(0, 1)))
        entries: NDArray[np.int32] = (roots * np.float32(_ENTRIES - 1) + 0.5).astype(np.int32)
        return self._levels.take(entries)


def gamma(exponent: float) -> Curve:
    # Real curves end in a straight toe, which the small linear term stands for.
    return Curve(lambda values: values**exponent + 0.02 * values)


def logarithmic(range_in_nats: float) -> Curve:
    return Curve(lambda values: np.expm1(range_in_nats * values))


def s_curve(exponent: float, shoulder: float) -> Curve:
    """Gamma, then a contrast curve that rolls shadows and highlights off."""

    def decode(values: _Values) -> _Values:
        flattened = 0.5 + np.arctanh((2 * values - 1) * shoulder) / (2 * np.arctanh(shoulder))
        return flattened.clip(0) ** exponent + 0.02 * values  # type: ignore[no-any-return]

    return Curve(decode)


def hlg() -> Curve:
    """Hybrid log-gamma, with the constants of ITU-R BT.2100."""
    a, b, c = 0.17883277, 0.28466892, 0.55991073
    return Curve(lambda v: np.where(v <= 0.5, v**2 / 3, (np.exp((v - c) / a) + b) / 12))


def random_curve(rng: np.random.Generator) -> Curve:
    match rng.choice(5, p=[0.15, 0.33, 0.2, 0.26, 0.06]):
        case 0:
            return gamma(1)
        case 1:
            return gamma(rng.uniform(1.2, 2.4))
        case 2:
            return s_curve(rng.uniform(1.2, 2.2), rng.uniform(0.5, 0.95))
        case 3:
            return logarithmic(rng.uniform(3, 6.5))
        case _:
            return hlg()


def random_grade(rng: np.random.Generator) -> Image:
    """A table that regrades finished frames, which makes theirs another curve."""
    values = np.linspace(0, 1, 256) ** np.exp(rng.uniform(np.log(0.8), np.log(2.0)))
    contrast = rng.uniform(-0.6, 0.4)
    graded = values - contrast * np.sin(2 * np.pi * values) / (2 * np.pi)
    return np.rint(255 * graded).astype(np.uint8)  # type: ignore[no-any-return]
