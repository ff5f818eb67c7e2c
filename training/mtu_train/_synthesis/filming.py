"""Blur made as a camera makes it: moving layers, averaged over an exposure in linear light."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np
from numpy.typing import NDArray

from mtu_runtime.internal.model_format import CELL

from .._material.pairs import Image
from .._material.training_clip import Floats, TrainingClip, estimate_flow
from .camera import Camera

_TICKS = 16  # how often a path is sampled in each frame
_MOST_SAMPLES = 36  # the most views that are averaged into one exposure
Poses = NDArray[np.float64]  # rows of x, y, angle and log zoom


def random_path(rng: np.random.Generator, frames: int, speed: float, sweep: float = 0.0) -> Poses:
    """A pan with smooth shake on top, from a frame before the clip to a frame after it.

    `sweep` adds a steady sideways motion, in pixels a frame.
    """
    count = (frames + 1) * _TICKS + 1
    smoothness = _TICKS * np.exp(rng.uniform(np.log(0.35), np.log(3.0)))
    reach = int(3 * smoothness)
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / smoothness) ** 2)
    kernel /= np.linalg.norm(kernel)
    noise = rng.normal(size=(4, count + 2 * reach))
    shake = np.stack([np.convolve(row, kernel, "valid") for row in noise], 1)
    velocity = shake + rng.normal(size=4) * rng.uniform(0, 0.8)
    scale = speed * np.array([0.7, 0.7, rng.uniform(0, 8e-4), rng.uniform(0, 5e-4)])
    path: Poses = np.cumsum((velocity * scale + (sweep, 0, 0, 0)) / _TICKS, 0)
    return path - path[count // 2]  # type: ignore[no-any-return]


@dataclass(frozen=True)
class Layer:
    light: Floats  # linear RGB, or premultiplied RGBA in front of other layers
    path: Poses
    readout: float = 0.0  # see Camera

    def placement(self, time: float, size: tuple[int, int]) -> NDArray[np.float64]:
        """The 3×3 map from frame to layer coordinates. A rolling shutter shears it."""
        matrix = self._pose(time, size)
        if self.readout:
            middle = (size[0] // 2, size[1] // 2, 1)
            velocity = (self._pose(time + 1 / _TICKS, size) - matrix) @ middle * _TICKS
            matrix[:, 1:] += np.outer(self.readout * velocity, (1, -middle[1]))
        return matrix

    def _pose(self, time: float, size: tuple[int, int]) -> NDArray[np.float64]:
        tick, fraction = divmod((time + 1) * _TICKS, 1)
        x, y, angle, zoom = (1 - fraction, fraction) @ self.path[int(tick) : int(tick) + 2]
        cos, sin = np.exp(zoom) * np.cos(angle), np.exp(zoom) * np.sin(angle)
        matrix = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
        centre = np.array([self.light.shape[1] // 2 + x, self.light.shape[0] // 2 + y])
        matrix[:2, 2] = centre - matrix[:2, :2] @ (size[0] // 2, size[1] // 2)
        return matrix

    def view(self, time: float, size: tuple[int, int], interpolation: int) -> Floats:
        return cv2.warpAffine(  # type: ignore[return-value]
            self.light,
            self.placement(time, size)[:2],
            size,
            flags=interpolation | cv2.WARP_INVERSE_MAP,
            borderMode=cv2.BORDER_REFLECT,
        )

    def exposed(self, time: int, camera: Camera, size: tuple[int, int]) -> Floats:
        exposure = camera.exposure
        start, end = (self.placement(time + side * exposure / 2, size) for side in (-1, 1))
        corners = np.array([[0, size[0], 0, size[0]], [0, 0, size[1], size[1]], [1, 1, 1, 1]])
        travel = np.linalg.norm((end - start) @ corners, axis=0).max()
        samples = min(int(travel / 1.2) + 1, camera.subframes or _MOST_SAMPLES)
        total = np.zeros((size[1], size[0], self.light.shape[2]), np.float32)
        for moment in _moments(samples):
            total += self.view(time + exposure * moment, size, _interpolation(samples, camera))
        return total / np.float32(samples)

    def flow(self, before: "Layer", time: int, size: tuple[int, int]) -> Floats:
        """`before` is this layer as the last frame saw it."""
        back = np.linalg.inv(before.placement(time - 1, size)) @ self.placement(time, size)
        y, x = np.mgrid[: size[1] // CELL, : size[0] // CELL] * CELL + (CELL - 1) / 2
        moved: Floats = np.stack([x, y, np.ones_like(x)], 2) @ (back - np.eye(3))[:2].T
        return moved.astype(np.float32)


def cut_out(rng: np.random.Generator, light: Floats) -> Floats:
    """A few random shapes of a picture, as a layer to move in front of another."""
    height, width = light.shape[:2]
    mask = np.zeros((height, width), np.uint8)
    thin = rng.random() < 0.35  # posts, wires and branches
    for _ in range(rng.integers(2, 7) * (2 if thin else 1)):
        centre = rng.uniform(0, (width, height))
        axes = np.exp(rng.uniform(np.log(5), np.log(110), 2))
        if thin:
            axes = np.array([np.exp(rng.uniform(np.log(0.7), np.log(10))), rng.uniform(80, 500)])
        if thin or rng.random() < 0.5:
            cv2.ellipse(mask, (centre, 2 * axes, rng.uniform(0, 180)), (255,), -1, cv2.LINE_AA)  # type: ignore[arg-type]
        else:
            corners = (centre + rng.normal(size=(5, 2)) * axes).astype(np.int32)
            cv2.fillConvexPoly(mask, cv2.convexHull(corners), (255,), cv2.LINE_AA)
    alpha = mask[..., None].astype(np.float32) / 255
    return np.concatenate([light * alpha, alpha], 2, dtype=np.float32)


def film(
    rng: np.random.Generator,
    layers: Sequence[Layer],
    camera: Camera,
    frames: int,
    size: tuple[int, int],
) -> TrainingClip:
    """Film layers, back to front."""
    layers = [replace(layer, readout=camera.readout) for layer in layers]
    developed, flows = [], []
    for time in range(frames):
        before, now = (_stabilised(layers, camera, frame) for frame in (time - 1, time))
        instant = [layer.view(time, size, cv2.INTER_CUBIC) for layer in now]
        exposures = [_composite(instant)]
        if camera.exposure:
            exposures.append(_composite([layer.exposed(time, camera, size) for layer in now]))
        developed.append(camera.develop(rng, *exposures))
        flow, *in_front = (new.flow(old, time, size) for old, new in zip(before, now, strict=True))
        for layer_flow, view in zip(in_front, instant[1:], strict=True):
            flow = np.where(view[2::CELL, 2::CELL, 3:] > 0.5, layer_flow, flow)
        flows.append(flow)
    return _clip_of(developed, np.stack(flows))


def blur_along_motion(rng: np.random.Generator, sharp: Image, camera: Camera) -> TrainingClip:
    """Blur sharp video along its own motion, on a parabola through the frames on either side."""
    backward, forward = estimate_flow(sharp), estimate_flow(sharp[::-1])[::-1]
    height, width = sharp.shape[1:3]
    grid = np.stack(np.meshgrid(np.arange(width), np.arange(height)), 2).astype(np.float32)
    exposure, developed = camera.exposure, []
    for time, frame in enumerate(sharp):
        before = backward[time] if time else -forward[time]
        after = forward[time] if time < len(sharp) - 1 else -before
        velocity = cv2.resize((after - before) / 2, (width, height))
        bend = cv2.resize((after + before) / 2, (width, height))
        samples = min(int(exposure * np.abs(velocity).max()) + 1, camera.subframes or _MOST_SAMPLES)
        light = camera.to_light(frame)
        total = np.zeros_like(light)
        for moment in exposure * _moments(samples):
            places = (grid - moment * velocity - moment**2 * bend).astype(np.float32)
            total += cv2.remap(
                light, places, None, _interpolation(samples, camera), None, cv2.BORDER_REFLECT
            )
        developed.append(camera.develop(rng, light, total / np.float32(samples)))
    return _clip_of(developed, backward)


def average_frames(
    rng: np.random.Generator, fast: Image, period: int, camera: Camera
) -> TrainingClip:
    """True blur from high-speed video: every `period` of its frames become one."""
    reach = min(round(camera.exposure * period), period) // 2
    middles = range(period // 2, len(fast) - period // 2, period)
    developed = []
    for middle in middles:
        lights = [camera.to_light(frame) for frame in fast[middle - reach : middle + reach + 1]]
        developed.append(camera.develop(rng, lights[reach], np.mean(lights, 0)))
    return _clip_of(developed, estimate_flow(fast[middles]))


def _stabilised(layers: Sequence[Layer], camera: Camera, time: int) -> list[Layer]:
    """The layers as one frame sees them. A stabiliser moves a finished frame, so its blur stays."""
    correction = camera.stabilisation * layers[0].path[(time + 1) * _TICKS]
    return [replace(layer, path=layer.path - correction) for layer in layers]


def _clip_of(developed: Sequence[Sequence[Image]], flow: Floats) -> TrainingClip:
    """Each item holds a frame's sharp form, and then its blurred form if it has one."""
    sharp, blurry = (np.stack([forms[index] for forms in developed]) for index in (0, -1))
    return TrainingClip(blurry, sharp, flow)


def _interpolation(samples: int, camera: Camera) -> int:
    """Bilinear sampling is quicker, but softens, which only long and even streaks hide."""
    return cv2.INTER_CUBIC if samples <= 3 or camera.subframes else cv2.INTER_LINEAR


def _moments(samples: int) -> NDArray[np.float64]:
    return (np.arange(samples, dtype=np.float64) + 0.5) / samples - 0.5


def _composite(views: Sequence[Floats]) -> Floats:
    result = views[0]
    for view in views[1:]:
        clear = cv2.cvtColor(1 - view[..., 3], cv2.COLOR_GRAY2RGB)
        result = result * clear + cv2.cvtColor(view, cv2.COLOR_RGBA2RGB)
    return result
