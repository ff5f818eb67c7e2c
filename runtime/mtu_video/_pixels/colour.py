"""Converting between a planar frame and the model's RGB.

See Note [Only the change goes back].
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import av
import numpy as np

from mtu_runtime.internal.native import check_status, native_library, picture_in, usable_cores

from .float_frames import add_change_to_floats, floats_to_rgb, is_float

_MOST_BANDS = 4  # The decoder and the encoder need the other cores.
_SMALLEST_BAND = 500_000  # With fewer pixels, waking a thread costs what it saves.
_ROWS_OF_CHROMA = 4  # At most this many rows share a chroma sample, and no band may part them.


class BandThreads:
    """Threads that each convert a band of a large frame's rows."""

    def __init__(self) -> None:
        self._most = min(usable_cores(), _MOST_BANDS)
        # The reader and the writer both convert, and each does one band itself.
        self._pool = ThreadPoolExecutor(max(2 * (self._most - 1), 1))

    def share(self, frame: av.VideoFrame, convert: Callable[[int, int], None]) -> None:
        """Call `convert` with the first row and the end row of each band."""
        count = max(min(frame.width * frame.height // _SMALLEST_BAND, self._most), 1)
        groups = frame.height // _ROWS_OF_CHROMA
        edges = [groups * index // count * _ROWS_OF_CHROMA for index in range(count)]
        own, *others = pairwise([*edges, frame.height])
        futures = [self._pool.submit(convert, *band) for band in others]
        convert(*own)
        for future in futures:
            future.result()

    def close(self) -> None:
        self._pool.shutdown()


def to_rgb(
    frame: av.VideoFrame, spare: np.ndarray | None = None, threads: BandThreads | None = None
) -> np.ndarray:
    """The frame as H×W×3 uint16. `spare` is an earlier result, which is reused if it fits."""
    if is_float(frame.format.name):
        return floats_to_rgb(frame)
    shape = frame.height, frame.width, 3
    rgb = np.empty(shape, np.uint16) if spare is None or spare.shape != shape else spare
    _convert(frame, rgb, None, threads)
    return rgb


def add_change(
    frame: av.VideoFrame, before: np.ndarray, after: np.ndarray, threads: BandThreads | None = None
) -> None:
    frame.make_writable()  # The decoder may still predict other frames from this one.
    if is_float(frame.format.name):
        add_change_to_floats(frame, before, after)
    else:
        _convert(frame, before, after, threads)


def _convert(
    frame: av.VideoFrame, before: np.ndarray, after: np.ndarray | None, threads: BandThreads | None
) -> None:
    picture, restored = picture_in(frame).raw, None if after is None else after.ctypes.data

    def convert(first_row: int, end_row: int) -> None:
        arguments = picture, first_row, end_row, before.ctypes.data, restored
        check_status(native_library().mtu_convert_colour(*arguments))

    if threads:
        threads.share(frame, convert)
    else:
        convert(0, frame.height)
