"""Cutting what is left of a job into spans for workers."""

import math
from itertools import pairwise

from .._jobs.pipeline import BEGINNING, WARM_UP, Span
from .._read.source import Source

_SHORTEST, _USUAL = 3 * WARM_UP, 60 * WARM_UP  # In frames. Each span pays for one warm-up.
# Reaching a span may mean reading all that lies before it, as in a raw stream. With a bound on the
# number of spans, that cost grows with the video's length, and not with the square of it.
_MOST_FOR_A_WORKER, _MOST_FOR_A_GROWING_CLUSTER = 16, 256


def divided(
    gaps: list[Span], source: Source, workers: int, *, may_grow: bool = False
) -> list[Span]:
    """Spans that keep `workers` equally busy. If more may join, there are spans for those too."""
    first, last = source.first.pts or 0, source.last_tick()
    edges = [(max(gap.start, first), min(gap.end, last)) for gap in gaps]
    lengths = [max(end - start, 0) * source.time_base * source.rate for start, end in edges]
    total = sum(lengths)
    most = max(_MOST_FOR_A_WORKER, _MOST_FOR_A_GROWING_CLUSTER // workers if may_grow else 0)
    wanted = workers * min(math.ceil(total / (workers * _USUAL)), most)
    spans = []
    for gap, (start, end), length in zip(gaps, edges, lengths, strict=True):
        count = min(round(wanted * length / total), length // _SHORTEST) if total else 1
        # The first frames need no warming, so the span that has them can be that much longer.
        if gap.start == BEGINNING:
            start += round(WARM_UP / (source.rate * source.time_base))
        cuts = [start + (end - start) * index // count for index in range(1, count)]
        spans += [Span(*pair) for pair in pairwise([gap.start, *cuts, gap.end])]
    return spans
