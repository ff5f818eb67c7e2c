"""Taking one job, or a batch of them, from its start to its report."""

import os
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from threading import Event

from rich.progress import Progress

from mtu_runtime import FrameError, MtuError
from mtu_runtime.internal.commands import describe, notice, printable, progress_bar
from mtu_runtime.internal.system import stopping

from .._jobs.job import Job, Report
from .._jobs.options import JobOptions, model_digest
from .._jobs.progress import SUFFIX
from .._jobs.restorer import Control
from .._jobs.runner import Assignment, Runner
from .._read.opening import open_source
from .._read.source import Source
from .inputs import BatchInput, is_our_output
from .meter import Meter


@dataclass(frozen=True)
class Request:
    options: JobOptions
    model: Path | None
    overwrite: bool
    restart: bool
    open_runner: Callable[[Job], Runner]  # given the first, for its size

    def job(self, source: Source, name: str, tell: Callable[[str], None]) -> Job:
        protected = [self.model] if self.model else []
        flags = {"overwrite": self.overwrite, "restart": self.restart}
        return Job(source, name, self.options, protected, tell=tell, **flags)


def run_one(request: Request, source: Source, name: str) -> Report:
    reports: list[Report] = []
    _conduct(request, iter([request.job(source, name, notice)]), reports, None)
    return (
        reports[0] if reports else Report(source.name, name, "interrupted", message="Interrupted.")
    )


def run_batch(request: Request, entries: list[BatchInput]) -> list[Report]:
    """A report for each entry, in their order."""
    reports: list[Report] = []
    missing_first = sorted(entries, key=lambda entry: os.path.exists(entry.name))
    _conduct(request, _jobs(request, missing_first, reports), reports, len(entries))
    by_input = {report.input: report for report in reports}
    return [by_input.get(entry.name, Report(entry.name, None, "interrupted")) for entry in entries]


def _jobs(
    request: Request, entries: list[BatchInput], reports: list[Report]
) -> Iterator[Job | None]:
    """Each opened only when its turn comes. None for an entry that is reported at once."""
    options, taken = request.options, set()
    inputs = {Path(entry.name).resolve() for entry in entries}
    for entry in entries:
        report = Report(entry.name, None, "skipped", message="It is an output of mtu-run.")
        try:
            if not is_our_output(entry.name):
                source = open_source(entry.name, options.excerpt, options.rate)
                source.name = entry.name
                name = report.output = entry.output_for(source, options.quality)
                path = Path(name).resolve()
                if path in taken or (path in inputs and not is_our_output(name)):
                    raise MtuError(
                        f"Its output '{name}' belongs to another video. Run it alone, with -o."
                    )
                taken.add(path)
                if request.overwrite or not _is_finished(Path(name)):
                    Path(name).parent.mkdir(parents=True, exist_ok=True)
                    yield request.job(source, name, partial(_tell_of, entry.name))
                    continue
                report.message = "Its output exists."
        except Exception as error:
            report.status, report.message = "failed", describe(error)
            _tell_of(entry.name, f"error: {report.message}")
        reports.append(report)
        yield None


def _conduct(
    request: Request, jobs: Iterator[Job | None], reports: list[Report], count: int | None
) -> None:
    """`count` is the number of videos, if they are a batch."""
    for first in filter(None, jobs):
        try:
            runner = request.open_runner(first)
            break
        except FrameError as error:  # the fault of this video's size, not of the model
            if count is None:
                raise
            reports.append(first.end(error))
            _tell_of(first.source.name, f"error: {error}")
    else:
        return
    with closing(runner):
        digest = model_digest(request.model)
        with stopping() as stop, progress_bar("frames") as bars:
            board = _Board(bars, reports, count, runner)
            for assignment, failure in runner.run(board.begun(chain([first], jobs), digest, stop)):
                board.end(assignment.job, failure)


class _Board:
    """The jobs that are under way, and their display."""

    def __init__(
        self, bars: Progress, reports: list[Report], count: int | None, runner: Runner
    ) -> None:
        self._bars, self._reports, self._count, self._runner = bars, reports, count, runner
        self._meters: dict[Job, Meter] = {}
        self._cut_short = 0
        self._whole = None if count is None else bars.add_task("All videos", total=count, unit="")

    def begun(self, jobs: Iterator[Job | None], digest: str, stop: Event) -> Iterator[Assignment]:
        for job in jobs:
            self._show_whole()
            if stop.is_set():
                return
            if job is None:
                continue
            try:
                gaps = job.begin(digest)
            except Exception as error:
                self.end(job, error)
                continue
            left = (self._count or 1) - len(self._reports) - len(self._meters)
            label = "Deblurring" if self._count is None else printable(Path(job.source.name).name)
            self._meters[job] = Meter(
                self._bars, label, job.source.frame_count_hint, job.frames_before
            )
            yield Assignment(job, gaps, Control(stop.is_set, partial(self._advance, job)), left)

    def end(self, job: Job, failure: Exception | None) -> None:
        report = job.end(failure)
        report.runner = self._runner.description
        self._reports.append(report)
        self._cut_short += report.status == "interrupted"
        meter = self._meters.pop(job, None)
        if meter and report.status == "done":
            meter.finish(report.frames)
        if self._count is not None:
            _tell_of(report.input, "error: " * (report.status == "failed") + report.outcome)
            if meter:
                meter.remove()
            self._show_whole()

    def _advance(self, job: Job, frames: int) -> None:
        if meter := self._meters.get(job):
            meter.advance(frames)
            self._show_whole()

    def _show_whole(self) -> None:
        if self._whole is not None:
            shares = sum(meter.share for meter in list(self._meters.values()))
            self._bars.update(self._whole, completed=len(self._reports) - self._cut_short + shares)


def _is_finished(output: Path) -> bool:
    if output.is_dir():
        return any(output.iterdir()) and not any(output.glob(f"*{SUFFIX}"))
    return output.exists() and not output.with_name(output.name + SUFFIX).exists()


def _tell_of(name: str, line: str) -> None:
    notice(f"{name}: {line}")
