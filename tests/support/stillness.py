"""Clips that are still in parts."""

import numpy as np
import skimage.data


def noisy(frames, deviation):
    rng = np.random.default_rng(0)
    return [
        np.clip(frame + rng.normal(0.5, deviation, frame.shape), 0, 255).astype(np.uint8)
        for frame in frames
    ]


def with_object(frames, *, side, speed):
    """A square crosses them, 70 levels away from what lies behind it."""
    frames = [frame.astype(np.float32) for frame in frames]
    step = 70 if frames[0][41 : 41 + side, 30:60].mean() < 128 else -70
    for i, frame in enumerate(frames):
        frame[41 : 41 + side, 30 + speed * i :][:, :side] += step
    return frames


def bursts(motion, height=48, width=64):
    """A noisy frame for each letter. At an x the camera has moved since the frame before."""
    scene = skimage.data.astronaut()[100 : 100 + height]
    lefts = 140 + 3 * np.cumsum([letter == "x" for letter in motion])
    return noisy([scene[:, left : left + width] for left in lefts], 2)
