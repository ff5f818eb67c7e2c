"""Taking jobs from their start to their reports, with a display of their progress."""

from collections.abc import Callable, Iterator
from contextlib import closing
from itertools import chain
from pathlib import Path
from threading import Event

from rich.progress import Progress

from mtu_runtime import FrameError
from mtu_runtime.internal.commands import progress_bar
from mtu_runtime.internal.messages import notice, printable
from mtu_runtime.internal.system import stopping

from .._jobs.identity import model_digest
from .._jobs.job import Job
from .._jobs.report import Report
from .._jobs.runner import Runner
from .meter import Meter

OpenRunner = Callable[[Job], Runner]  # It is given the first job, to learn the size of the frames.


def run_jobs(
    items: Iterator[Job | Report], model: Path | None, open_runner: OpenRunner, count: int | None
) -> list[Report]:
    """Run each job, and close its source. An item that is already a report needed no work.

    `count` is the number of videos if they are a batch. A job that never began gets no report.
    """
    reports: list[Report] = []
    for first in items:
        if isinstance(first, Report):
            reports.append(first)
            continue
        with first.source:
            try:
                runner = open_runner(first)
            except FrameError as error:  # This video's size is at fault, and not the model.
                if count is None:
                    raise
                reports.append(first.end(error))
                tell_of(first.source.name, f"error: {error}")
                continue
            with closing(runner):
                digest = model_digest(model)
                with stopping() as stop, progress_bar("frames") as bars:
                    board = _Board(bars, stop, reports, count)
                    jobs = board.begun(chain([first], items), digest)
                    for job, failure in runner.run(jobs, board):
                        board.end(job, failure)
        break
    return reports


def tell_of(name: str, line: str) -> None:
    notice(f"{name}: {line}")


class _Board:
    """The jobs that are under way, and their display. It is the runner's Monitor."""

    def __init__(
        self, bars: Progress, stop: Event, reports: list[Report], count: int | None
    ) -> None:
        self._bars, self._stop, self._reports, self._count = bars, stop, reports, count
        self._meters: dict[Job, Meter] = {}
        self._interrupted = 0
        self._whole = None if count is None else bars.add_task("All videos", total=count, unit="")

    def should_stop(self) -> bool:
        return self._stop.is_set()

    def count_frames(self, job: Job, frames: int) -> None:
        if meter := self._meters.get(job):
            meter.advance(frames)
            self._show_whole()

    def videos_waiting(self) -> int:
        return (self._count or 1) - len(self._reports) - len(self._meters)

    def begun(self, items: Iterator[Job | Report], digest: str) -> Iterator[Job]:
        for item in items:
            if isinstance(item, Report):
                self._reports.append(item)
            elif self.should_stop():
                item.source.close()
            elif self._begin(item, digest):
                yield item
            self._show_whole()
            if self.should_stop():
                return

    def end(self, job: Job, failure: Exception | None) -> None:
        with job.source:
            report = job.end(failure)
        self._reports.append(report)
        if report.status == "interrupted":
            self._interrupted += 1
        meter = self._meters.pop(job, None)
        if meter and report.status == "done":
            meter.finish(report.frames)
        if self._count is not None:
            has_failed = report.status == "failed"
            tell_of(report.input, f"error: {report.outcome}" if has_failed else report.outcome)
            if meter:
                meter.remove()
            self._show_whole()

    def _begin(self, job: Job, digest: str) -> bool:
        try:
            job.begin(digest)
        except Exception as error:
            self.end(job, error)
            return False
        label = "Deblurring" if self._count is None else printable(Path(job.source.name).name)
        self._meters[job] = Meter(self._bars, label, job.source.frame_count_hint, job.frames_before)
        return True

    def _show_whole(self) -> None:
        if self._whole is not None:
            shares = sum(meter.share for meter in list(self._meters.values()))
            ended = len(self._reports) - self._interrupted
            self._bars.update(self._whole, completed=ended + shares)
