"""One video's line in the progress display."""

from rich.progress import Progress


class Meter:
    """`total` is only a guess at the number of frames, and may be None."""

    def __init__(self, bars: Progress, label: str, total: int | None, done: int = 0) -> None:
        self._bars, self._total, self._done = bars, total, done
        self._task = bars.add_task(label, total=self._shown_total(), completed=done)

    @property
    def share(self) -> float:
        total = self._shown_total()
        return self._done / total if total else 0

    def advance(self, frames: int) -> None:
        self._done += frames
        self._bars.update(self._task, completed=self._done, total=self._shown_total())

    def finish(self, frames: int) -> None:
        self._bars.update(self._task, completed=frames, total=frames)

    def remove(self) -> None:
        self._bars.remove_task(self._task)

    def _shown_total(self) -> int | None:
        return self._total and max(self._total, self._done + 1)
