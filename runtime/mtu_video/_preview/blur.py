"""Measuring the motion blur in a frame, with no model.

Note [Measuring blur]
Motion alone does not tell, since a short shutter freezes it. Softness alone does not tell, since a
lens can be out of focus. Motion blur widens edges along the motion and not across it, and by no
more than the motion itself. So each tile of the frame is matched with the frame before, and its
blur is the lesser of its motion and that difference in width. The result ranks frames well, and is
a length in pixels only roughly.
"""

from dataclasses import dataclass

import av
import numpy as np

from .._pixels.float_frames import is_float, rows_of
from .._pixels.pixel_formats import converted

_TILE, _TILES_ACROSS = 96, 4  # Frames are shrunk until their shorter side holds this many tiles.
_LEAST_TILE = 32
_CELLS = 8  # along each side of a tile
_DIRECTIONS = ((0, 1), (1, 1), (1, 0), (1, -1))  # as steps down and across, 45 degrees apart
_FAR = 12  # Few edges are wider than this many shrunk pixels.
_SMOOTHEST = (_FAR**2 - 1) / 3  # A plain ramp has this ratio of far to fine differences.
_WIDTH_FACTOR = 0.75  # It turns that ratio into pixels, for photographs with a known blur.
_FLAT = 4.0  # A tile whose far pixels differ by fewer levels of 255 has no edges to measure.
_POOR_MATCH = 0.3  # as a correlation
_COMB_COLUMNS, _COMB_RATIO, _COMB_LEVELS = 128, 1.4, 2.0


@dataclass(frozen=True)
class Blur:
    """The arrays cover the frame, by rows and columns of tiles."""

    lengths: np.ndarray  # in the frame's pixels
    contrast: np.ndarray  # in levels of 255, and 0 for a flat tile
    detail: np.ndarray  # the contrast of fine edges, in the direction that has the least
    edges: np.ndarray  # how strong they are, for each of a tile's cells

    @property
    def length(self) -> float:
        """The frame's figure: a mean over its tiles, by their contrast."""
        total = self.contrast.sum()
        return max(float((self.lengths * self.contrast).sum() / total), 0) if total else 0

    def worth(self, *, is_blurred: bool) -> np.ndarray:
        """How much each cell has to show: its blurred edges, or else its sharp ones."""
        tiles = np.maximum(self.lengths, 0) if is_blurred and self.length else self.detail
        return np.asarray(np.kron(np.sqrt(tiles), np.ones((_CELLS, _CELLS))) * self.edges)


def blur_of(earlier: av.VideoFrame, frame: av.VideoFrame) -> Blur:
    short = min(frame.width, frame.height)
    side = min(max(short // _TILES_ACROSS, _LEAST_TILE), _TILE) // _CELLS * _CELLS
    shrink = max(short / (side * _TILES_ACROSS), 1)
    rows, columns = (max(round(n / shrink / side), 1) for n in (frame.height, frame.width))
    greys = [_grey(one, columns * side, rows * side, "AREA") for one in (earlier, frame)]
    before, now = (
        grey.reshape(rows, side, columns, side).swapaxes(1, 2).reshape(-1, side, side)
        for grey in greys
    )
    cells = greys[1].reshape(rows * _CELLS, side // _CELLS, columns * _CELLS, side // _CELLS)
    down, across = _motion(before, now)
    near, fine, far = (
        np.array([_squared_difference(now, y * lag, x * lag) for y, x in _DIRECTIONS])
        for lag in (1, 2, _FAR)
    )
    # Noise adds the same to each of the three, so their differences are free of it.
    fine, far = np.maximum(fine - near, 0), np.maximum(far - near, 0)
    steps = np.hypot(*np.transpose(_DIRECTIONS))[:, None]
    widths = _WIDTH_FACTOR * steps * far / (np.maximum(fine, far / _SMOOTHEST) + 1e-6)
    along = np.round(np.arctan2(down, across) / (np.pi / 4)).astype(int) % 4
    tiles, motion = np.arange(len(now)), np.hypot(down, across)
    widening = widths[along, tiles] - widths[(along + 2) % 4, tiles]
    contrast = np.sqrt(far.mean(0))
    return Blur(
        # Lines in the scene widen or narrow a tile at random, so both signs are kept to cancel.
        (shrink * np.clip(widening, -motion, motion)).reshape(rows, columns),
        np.where(contrast < _FLAT, 0, contrast).reshape(rows, columns),
        np.sqrt(fine.min(0)).reshape(rows, columns),
        cells.std((1, 3)),
    )


def is_combed(earlier: av.VideoFrame, frame: av.VideoFrame) -> bool:
    """Whether the frame's two fields show different times, whatever it is marked as."""
    before, now = (_grey(one, _COMB_COLUMNS, frame.height, "POINT") for one in (earlier, frame))
    if frame.height < _LEAST_TILE:
        return False
    # Only what changed is looked at, since fine stripes that stand still are no comb.
    next_row, same_field = (_squared_difference((now - before)[None], lag, 0)[0] for lag in (1, 2))
    return bool(next_row > _COMB_RATIO * same_field + _COMB_LEVELS)


def _grey(frame: av.VideoFrame, width: int, height: int, interpolation: str) -> np.ndarray:
    frame = converted(frame, "gbrp") if is_float(frame.format.name) else frame
    small = frame.reformat(width, height, "gray", interpolation=interpolation)
    return rows_of(small.planes[0], np.uint8)[:, :width].astype(np.float32)


def _squared_difference(tiles: np.ndarray, down: int, across: int) -> np.ndarray:
    """Each tile's mean, between pixels that lie so far apart."""
    _, height, width = tiles.shape
    left, right = max(-across, 0), width - max(across, 0)
    change = tiles[:, down:, left + across : right + across] - tiles[:, : height - down, left:right]
    return np.asarray(np.einsum("tyx,tyx->t", change, change) / change[0].size)


def _motion(before: np.ndarray, now: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far each tile moved, down and across. It is zero where nothing matches."""
    side = now.shape[1]
    window = np.sqrt(np.outer(np.hanning(side), np.hanning(side))).astype(np.float32)
    # Shading would match everywhere and noise nowhere, so the middle frequencies decide.
    frequency = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side))
    band = (frequency * np.exp(-np.square(frequency / 0.25))).astype(np.float32)
    first, second = (
        np.fft.rfft2((tiles - tiles.mean((1, 2), keepdims=True)) * window) * band
        for tiles in (before, now)
    )
    matches = np.fft.irfft2(second * first.conj(), (side, side)).reshape(len(now), -1)
    powers = [2 * np.square(np.abs(one)).sum((1, 2)) / side**2 for one in (first, second)]
    is_matched = matches.max(1) > _POOR_MATCH * np.sqrt(powers[0] * powers[1])
    down, across = (np.array(np.divmod(matches.argmax(1), side)) + side // 2) % side - side // 2
    return down * is_matched, across * is_matched
