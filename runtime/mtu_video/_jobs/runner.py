"""What does the work of jobs: this process, or a cluster."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

from mtu_runtime import Engine

from .job import Job
from .pipeline import Span
from .restorer import Control, Restorer


@dataclass(frozen=True)
class Assignment:
    job: Job
    gaps: list[Span]
    control: Control
    videos_left: int  # this one included


Finished = tuple[Assignment, Exception | None]


class Runner(Protocol):
    description: str

    def run(self, assignments: Iterator[Assignment]) -> Iterator[Finished]:
        """Take assignments as there is room, and give each back when its work has ended."""

    def close(self) -> None: ...


class LocalRunner:
    def __init__(self, engine: Engine) -> None:
        self._engine, self.description = engine, engine.info.description

    def run(self, assignments: Iterator[Assignment]) -> Iterator[Finished]:
        for assignment in assignments:
            job, failure = assignment.job, None
            restorer = Restorer(
                self._engine, job.source, job.output, job.options, job.progress.work
            )
            try:
                if assignment.gaps:
                    restorer.complete(Span(), assignment.control)
            except Exception as error:
                failure = error
            yield assignment, failure

    def close(self) -> None:
        self._engine.close()
