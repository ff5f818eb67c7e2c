"""Converting between a planar frame and the model's RGB.

See Note [Only the change goes back].
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise

import av
import numpy as np

from mtu_runtime.internal.native import Picture, native_library, usable_cores

from .float_frames import add_change_to_floats, floats_to_rgb, is_float
from .pixel_formats import BT709, BT2020, RGB, is_full_range, layout_of, matrix_of

# The weights of red and blue in luma, by FFmpeg's number for the matrix.
_RED_AND_BLUE = {
    BT709: (0.2126, 0.0722),
    4: (0.30, 0.11),
    7: (0.212, 0.087),
    BT2020: (0.2627, 0.0593),
    10: (0.2627, 0.0593),
}
_RED_AND_BLUE_601 = (0.299, 0.114)
_YCGCO = 8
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
    whole = _describe(frame)

    def convert(first_row: int, end_row: int) -> None:
        band = type(whole).from_buffer_copy(whole)
        band.first_row, band.end_row = first_row, end_row
        restored = None if after is None else after.ctypes.data
        native_library().mtu_convert_colour(band, before.ctypes.data, restored)

    if threads:
        threads.share(frame, convert)
    else:
        convert(0, frame.height)


def _describe(frame: av.VideoFrame) -> Picture:
    layout, planes = layout_of(frame.format.name), frame.planes[:3]
    centre_x, centre_y = ((2**shift - 1) / 2 for shift in layout.shifts)
    # A bottom-up picture has a negative stride, which its pointer already allows for.
    return Picture(
        tuple(plane.buffer_ptr for plane in planes),
        tuple(plane.line_size for plane in planes),
        frame.width,
        frame.height,
        layout.bits,
        layout.shifts,
        (centre_x if frame.format.name.startswith("yuvj") else 0, centre_y),
        *_matrices(matrix_of(frame), layout.bits, is_full_range(frame), layout.family == "gray"),
    )


@cache
def _matrices(matrix: int, bits: int, full: bool, grey: bool) -> tuple[tuple[float, ...], ...]:
    top, step = 2**bits - 1, 2 ** (bits - 8)
    scales = np.array([top] * 3 if full else [219 * step, 224 * step, 224 * step])
    offsets = np.array([0 if full else 16 * step, 128 * step, 128 * step]) * (matrix != RGB)
    if matrix == RGB:
        mixing = np.eye(3)[[1, 2, 0]]
    elif matrix == _YCGCO:
        mixing = np.array([[1, 2, 1], [-1, 2, -1], [2, 0, -2]]) / 4
    else:
        red, blue = _RED_AND_BLUE.get(matrix, _RED_AND_BLUE_601)
        luma = np.array([red, 1 - red - blue, blue])
        mixing = np.array(
            [luma, ([0, 0, 1] - luma) / (2 - 2 * blue), ([1, 0, 0] - luma) / (2 - 2 * red)]
        )
    from_rgb = scales[:, None] * mixing / 65535
    inverse = np.linalg.inv(from_rgb) * [1, not grey, not grey]
    return tuple(np.column_stack([inverse, -inverse @ offsets]).flat), tuple(from_rgb.flat)
