"""--deinterlace: FFmpeg's bwdif filter, which makes one frame of each two fields."""

from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, groupby

import av

from mtu_runtime import MtuError

from .filtering import graph_for

_LEAST_SIDE = 16  # pixels; the filter refuses a plane of fewer than 3 columns or 4 rows


def deinterlaced(frames: Iterator[av.VideoFrame], *, marked_only: bool) -> Iterator[av.VideoFrame]:
    """The same number of frames, with the same times."""
    step = "bwdif", f"mode=send_frame:deint={'interlaced' if marked_only else 'all'}"
    for _, alike in groupby(frames, key=lambda f: (f.width, f.height, f.colorspace, f.color_range)):
        first = next(alike)
        name = first.format.name
        if min(first.width, first.height) < _LEAST_SIDE or "f32" in name:
            raise MtuError(
                f"--deinterlace cannot take {first.width}x{first.height} frames of {name}. "
                "Leave it out."
            )
        graph = graph_for(first, step, ("format", name))
        timings: deque[tuple[int | None, int]] = deque()
        for frame in chain([first], alike, [None]):
            if frame is not None:
                timings.append((frame.pts, frame.duration))
            graph.push(frame)
            with suppress(BlockingIOError, EOFError):  # These say that no frame is ready.
                while timings:
                    result = graph.pull()
                    assert isinstance(result, av.VideoFrame) and first.time_base
                    result.pts, result.duration = timings.popleft()
                    result.time_base = first.time_base
                    yield result
