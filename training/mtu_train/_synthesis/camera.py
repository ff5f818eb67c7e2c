"""A family of cameras: the shutter, and the way from light on the sensor to a finished frame."""

from dataclasses import dataclass, field

import cv2
import numpy as np

from .._material.pairs import Image
from .._material.sharp_video import LONGEST_PERIOD
from .._material.training_clip import Floats
from .chance import sometimes
from .curves import Curve, gamma, random_curve

_SENSOR_WHITE = 65535
_SHORTEST_EXPOSURE = 0.12


@dataclass(frozen=True)
class Camera:
    exposure: float = 0.8  # the share of a frame that the shutter is open
    curve: Curve = field(default_factory=lambda: gamma(2.2))
    highlight_gain: float = 1.0
    readout: float = 0.0  # frames between one row's exposure and the next row's
    stabilisation: float = 0.0  # the share of the camera's motion that is taken out between frames
    subframes: int = 0  # a slow-motion clip averaged into blur leaves this many ghosts
    softness: float = 0.0  # σ of the lens, in pixels
    noise: float = 0.0  # σ at middle grey, in levels
    mosaic: bool = False
    sharpening: float = 0.0

    def to_light(self, picture: Image) -> Floats:
        return self.curve.to_light(picture, self.highlight_gain)

    def develop(self, rng: np.random.Generator, *exposures: Floats) -> list[Image]:
        """Finished frames. They share one grain, since the network should remove only blur."""
        grain = self._grain(rng, exposures[0].shape) if self.noise else None
        return [self._developed(light, grain) for light in exposures]

    def _grain(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        """Noise that grows with the root of the light, as counting photons does."""
        darker, grey, brighter = self.curve.to_light(np.array([[112, 128, 144]], np.uint8))[0]
        scale = self.noise * (brighter - darker) / 32 / np.sqrt(grey)
        channels = 1 if self.mosaic or rng.random() < 0.5 else 3
        return rng.standard_normal((*shape[:2], channels), np.float32) * np.float32(scale)

    def _developed(self, light: Floats, grain: Floats | None) -> Image:
        if self.softness:
            light = cv2.GaussianBlur(light, (0, 0), self.softness)  # type: ignore[assignment]
        if grain is not None:
            light = light + grain * np.sqrt(light.clip(0) + np.float32(1e-4))
        if self.mosaic:
            light = _through_mosaic(light)
        levels = self.curve.to_levels(light)
        if self.sharpening:
            levels = levels + self.sharpening * (levels - cv2.GaussianBlur(levels, (0, 0), 1.0))
        return cv2.convertScaleAbs(levels.clip(0))  # type: ignore[return-value]


def random_camera(rng: np.random.Generator, *, blurs: bool) -> Camera:
    readout = sometimes(rng, 0.5, 0.2, 1.0) / 720
    if blurs and rng.random() < 0.33:  # finished frames of fast video, blended as pixel values
        return Camera(
            exposure=sometimes(rng, 0.2, 0.5, 1.0) or 1.0,
            curve=gamma(1),
            readout=readout,
            subframes=int(rng.choice([5, 7, 7, 9, 11, LONGEST_PERIOD])),
            softness=sometimes(rng, 0.3, 0.4, 0.8),
            sharpening=sometimes(rng, 0.4, 0.2, 0.8),
        )
    # Real shutters are mostly short, and a network that expects long ones eats thin shapes. But
    # in dim light a camera keeps its shutter open for nearly the whole frame.
    short = float(np.exp(rng.uniform(np.log(_SHORTEST_EXPOSURE), 0)))
    exposure = sometimes(rng, 0.25, 0.75, 1.0) or short
    mosaic = rng.random() < 0.15
    # Without soft pictures, the network takes all softness for motion blur, and overshoots.
    softness = sometimes(rng, 0.22, 1.0, 3.0) or sometimes(rng, 1.0 if mosaic else 0.15, 0.5, 1.1)
    return Camera(
        exposure=exposure if blurs else 0.0,
        curve=random_curve(rng),
        highlight_gain=sometimes(rng, 0.2, 1, 4) or 1.0,
        readout=readout,
        # Phones stabilise their video, so its blur can be longer than its motion suggests.
        stabilisation=sometimes(rng, 0.3, 0.5, 1.0),
        softness=softness,
        noise=sometimes(rng, 0.35, 0, 1) ** 2 * (8 if blurs else 12),
        mosaic=mosaic,
        sharpening=sometimes(rng, 0.7 if mosaic else 0.35, 0.2, 1.0),
    )


def _through_mosaic(light: Floats) -> Floats:
    """One colour for each pixel, as a Bayer sensor has, and the others interpolated."""
    sensed = light[..., 1].copy()
    sensed[::2, ::2], sensed[1::2, 1::2] = light[::2, ::2, 0], light[1::2, 1::2, 2]
    counts = (sensed.clip(0, 1) * _SENSOR_WHITE + 0.5).astype(np.uint16)
    return cv2.cvtColor(counts, cv2.COLOR_BayerRGGB2RGB_EA) / np.float32(_SENSOR_WHITE)
