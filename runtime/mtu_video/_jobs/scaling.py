"""Settling a video's --scale before its work is divided."""

import dataclasses
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice, pairwise

import av

from .._pixels.auto_scale import SAMPLED_PAIRS, choose_scale
from .._pixels.colour import to_rgb
from .._read.errors import InputError
from .._read.source import Source
from .options import AUTO, JobOptions

_FULL_HD = 1920 * 1088  # In pixels.


def with_scale(options: JobOptions, source: Source, tell: Callable[[str], None]) -> JobOptions:
    """Settle the scale. One input always gets the same, so a resumed job agrees with itself."""
    if options.scale == AUTO:
        choice = choose_scale((to_rgb(earlier), to_rgb(later)) for earlier, later in _pairs(source))
        tell(str(choice))
        return dataclasses.replace(options, scale=float(choice.scale))
    if options.scale is None and source.first.width * source.first.height > _FULL_HD:
        tell(
            "These frames are larger than 1080p. --scale auto is often faster and sharper for them."
        )
    return dataclasses.replace(options, scale=options.scale or 1.0)


def _pairs(source: Source) -> Iterator[tuple[av.VideoFrame, av.VideoFrame]]:
    with suppress(InputError):  # The job meets the error again, and keeps the frames before it.
        if not source.is_rereadable:
            yield from pairwise(source.peek(SAMPLED_PAIRS + 1))
            return
        first = source.first.pts or 0
        length = source.last_tick() - first
        stride = int(length * source.time_base * source.rate / SAMPLED_PAIRS)
        if not source.can_skip or stride < SAMPLED_PAIRS:
            yield from islice(pairwise(source.frames()), stride // 2, None, max(stride, 1))
            return
        for index in range(SAMPLED_PAIRS):
            start = first + length * (2 * index + 1) // (2 * SAMPLED_PAIRS)
            yield from islice(pairwise(source.frames(start)), 1)
