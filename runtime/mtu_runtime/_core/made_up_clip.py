"""A clip to test a model on: two shaky, blurred pans over textures, with a cut between them."""

from collections.abc import Iterator

import numpy as np

PERIOD = 96  # pixels after which a texture repeats; more than the matching's search spans
_REACH = 20  # pixels that the camera strays
_SHOT_COLOURS = ((1.0, 0.9, 0.7), (0.3, 0.45, 0.6))


def made_up_tiles(count: int, cut: int) -> Iterator[np.ndarray]:
    """One period of each frame, as float32. Frame `cut` starts the second shot."""
    rng = np.random.default_rng(0)
    scenes = [_texture(rng) * np.array(colour, np.float32) for colour in _SHOT_COLOURS]
    for time in range(count):
        moments = time + np.linspace(-0.3, 0.3, 7)
        shifts = (_REACH * np.sin([0.5 * moments, 0.7 * moments + 1])).astype(int).T
        yield np.mean([np.roll(scenes[time >= cut], shift, (0, 1)) for shift in shifts], 0)


def tiled(tile: np.ndarray, height: int, width: int) -> np.ndarray:
    return np.tile(tile, (-(-height // PERIOD), -(-width // PERIOD), 1))[:height, :width]


def _texture(rng: np.random.Generator) -> np.ndarray:
    """One period of a random texture, with detail at every scale."""
    layers = [
        rng.random((PERIOD // scale, PERIOD // scale, 3), np.float32)
        .repeat(scale, 0)
        .repeat(scale, 1)
        for scale in (3, 6, 16, 48)
    ]
    return np.asarray(np.mean(layers, 0))
