"""Cutting what is left of a job into spans for workers."""

import math
from itertools import pairwise

from .._jobs.pipeline import BEGINNING, WARM_UP, Span
from .._read.source import Source

_SHORTEST, _LONGEST = 3 * WARM_UP, 60 * WARM_UP  # frames; each span pays for one warm-up


def divided(gaps: list[Span], source: Source, workers: int) -> list[Span]:
    """As few as keep `workers` equally busy."""
    first, last = source.first.pts or 0, source.last_tick()
    edges = [(max(gap.start, first), min(gap.end, last)) for gap in gaps]
    lengths = [max(end - start, 0) * source.time_base * source.rate for start, end in edges]
    total = sum(lengths)
    wanted = workers * math.ceil(total / (workers * _LONGEST))
    spans = []
    for gap, (start, end), length in zip(gaps, edges, lengths, strict=True):
        count = min(round(wanted * length / total), length // _SHORTEST) if total else 1
        # The first frames need no warming, so the span that has them can be that much longer.
        start += round(WARM_UP / (source.rate * source.time_base)) * (gap.start == BEGINNING)
        cuts = [start + (end - start) * index // count for index in range(1, count)]
        spans += [Span(*pair) for pair in pairwise([gap.start, *cuts, gap.end])]
    return spans
