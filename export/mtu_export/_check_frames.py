"""The frames that mtu-check runs: the user's, or a made-up clip."""

from itertools import islice

import av
import cv2
import numpy as np

from mtu_runtime._frames import padded_side
from mtu_runtime._video.colour import to_rgb
from mtu_runtime._video.opening import open_source
from mtu_runtime._video.source import Excerpt


def frames_of(video: str, count: int) -> list[np.ndarray]:
    items = open_source(video, Excerpt()).items
    pictures = [
        to_rgb(item) for item in islice((i for i in items if isinstance(i, av.VideoFrame)), count)
    ]
    padding = [(0, padded_side(side) - side) for side in pictures[0].shape[:2]]
    return [np.pad(picture, [*padding, (0, 0)], "edge") / np.float32(65535) for picture in pictures]


def made_up_frames(height: int, width: int, count: int) -> list[np.ndarray]:
    """A shaky, blurred pan over a texture with detail at every scale."""
    rng, reach = np.random.default_rng(0), 20
    size = (width + 2 * reach, height + 2 * reach)
    layers = (
        cv2.resize(
            rng.random((size[1] // scale + 2, size[0] // scale + 2, 3), np.float32),
            size,
            interpolation=cv2.INTER_NEAREST,
        )
        for scale in (3, 7, 19, 47)
    )
    scene = np.mean(list(layers), 0)
    frames = []
    for time in range(count):
        moments = time + np.linspace(-0.3, 0.3, 7)
        corners = (reach * (1 + np.sin([0.5 * moments, 0.7 * moments + 1]))).astype(int).T
        frames.append(np.mean([scene[y : y + height, x : x + width] for y, x in corners], 0))
    return frames
