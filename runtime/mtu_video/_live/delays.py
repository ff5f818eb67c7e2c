"""The delays of a run that may last for months, in memory that does not grow."""

from collections import Counter
from itertools import accumulate


class Delays:
    """Each is kept to three digits."""

    def __init__(self) -> None:
        self._counts: Counter[float] = Counter()

    def add(self, seconds: float) -> None:
        self._counts[float(f"{round(seconds, 3):.3g}")] += 1

    def percentile(self, percent: int) -> float | None:
        counts = sorted(self._counts.items())
        wanted = percent * sum(count for _, count in counts)
        totals = zip(counts, accumulate(count for _, count in counts), strict=True)
        return next((seconds for (seconds, _), total in totals if 100 * total >= wanted), None)
