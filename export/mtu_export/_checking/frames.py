"""The frames that mtu-check runs: the user's, or a made-up clip."""

from itertools import islice

import numpy as np

from mtu_runtime.internal.checking import SceneCuts, host_frame, made_up_tiles, thumbnail_of, tiled
from mtu_runtime.internal.sessions import padded_to_cells
from mtu_video.internal import Excerpt, open_source, to_rgb


def frames_of(video: str, count: int) -> list[np.ndarray]:
    with open_source(video, Excerpt()) as source:
        pictures = [*map(to_rgb, islice(source.frames(), count))]
    return [padded_to_cells(picture) / np.float32(65535) for picture in pictures]


def made_up_frames(height: int, width: int, count: int) -> list[np.ndarray]:
    """A clip of two shots.

    With the usual 16 frames, the first shot is long enough to capture every CUDA graph, and the
    second replays two of them after the cut.
    """
    return [tiled(tile, height, width) for tile in made_up_tiles(count, -(-5 * count // 8))]


def cuts_in(frames: list[np.ndarray]) -> list[int]:
    """The frames at which a session starts a new shot."""
    cuts = SceneCuts()
    return [
        i for i, frame in enumerate(frames) if cuts.is_cut(thumbnail_of(host_frame(frame))) and i
    ]
