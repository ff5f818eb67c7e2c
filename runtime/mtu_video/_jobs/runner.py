"""What does the work of jobs: this process, or a cluster."""

from collections.abc import Iterator
from functools import partial
from typing import Protocol

from .job import Job
from .pipeline import Span
from .restorer import LoadedEngine, Restorer

Ended = tuple[Job, Exception | None]


class Monitor(Protocol):
    """The command's side of a run, which shows the progress and hears Ctrl-C."""

    def should_stop(self) -> bool: ...

    def count_frames(self, job: Job, frames: int) -> None: ...

    def videos_waiting(self) -> int:
        """How many videos of the batch have not begun."""


class Runner(Protocol):
    def run(self, jobs: Iterator[Job], monitor: Monitor) -> Iterator[Ended]:
        """Take begun jobs as there is room, and give each back when its work has ended."""

    def close(self) -> None: ...


class LocalRunner:
    def __init__(self, loaded: LoadedEngine) -> None:
        self._loaded = loaded

    def run(self, jobs: Iterator[Job], monitor: Monitor) -> Iterator[Ended]:
        for job in jobs:
            failure = None
            job.usage.add(self._loaded.new_usage())
            try:
                if job.gaps:
                    self._restorer(job, monitor).complete(Span())
            except Exception as error:
                failure = error
            yield job, failure

    def close(self) -> None:
        self._loaded.engine.close()

    def _restorer(self, job: Job, monitor: Monitor) -> Restorer:
        return Restorer(
            self._loaded,
            job.source,
            job.watch,
            job.output,
            job.options,
            job.progress.work,
            job.usage,
            monitor.should_stop,
            partial(monitor.count_frames, job),
        )
