"""Many videos in one command: which of them need work, and which are finished."""

import os
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from mtu_runtime import MtuError
from mtu_runtime.internal.commands import describe_error

from .._jobs.job import Job
from .._jobs.judging import fault_of
from .._jobs.options import JobOptions
from .._jobs.progress import folder_for, has_progress
from .._jobs.report import Report
from .._jobs.restorer import EngineChoice
from .._read.source import Source
from .._write.destination import Destination
from .inputs import BatchInput, is_our_output
from .running import OpenRunner, run_jobs, tell_of


def run_batch(
    inputs: list[BatchInput], options: JobOptions, choice: EngineChoice, open_runner: OpenRunner
) -> list[Report]:
    """Return a report for each input, in their order."""
    missing_first = sorted(inputs, key=lambda given: os.path.exists(given.name))
    items = map(_Batch(inputs, options, choice).open, missing_first)  # Each opens in its turn.
    reports = {r.input: r for r in run_jobs(items, choice.file, open_runner, len(inputs))}
    return [reports.get(given.name, Report(given.name, None, "interrupted")) for given in inputs]


class _Batch:
    def __init__(self, inputs: list[BatchInput], options: JobOptions, choice: EngineChoice) -> None:
        self._options, self._choice = options, choice
        self._inputs = {Path(given.name).resolve() for given in inputs}
        self._outputs: set[Path] = set()

    def open(self, given: BatchInput) -> Job | Report:
        """A job for the input, or its report if it is skipped or cannot be opened."""
        report = Report(given.name, None, "skipped", message="It is an output of mtu-run.")
        try:
            if is_our_output(given.name):
                return report
            with ExitStack() as stack:
                source = stack.enter_context(self._options.open_source(given.name))
                source.name = given.name
                name = report.output = given.output_for(source, self._options.quality)
                self._claim(name)
                Path(name).parent.mkdir(parents=True, exist_ok=True)
                if self._options.overwrite or not self._is_finished(source, name):
                    tell = partial(tell_of, given.name)
                    job = Job(source, name, self._options, self._choice, tell)
                    stack.pop_all()
                    return job
            report.message = "Its output exists."
        except Exception as error:
            report.status, report.message = "failed", describe_error(error)
            tell_of(given.name, f"error: {report.message}")
        return report

    def _claim(self, name: str) -> None:
        path = Path(name).resolve()
        if path in self._outputs or (path in self._inputs and not is_our_output(name)):
            raise MtuError(f"Its output '{name}' belongs to another video. Run it alone, with -o.")
        self._outputs.add(path)

    def _is_finished(self, source: Source, name: str) -> bool:
        """An output that exists and is not whole is an error, since it may be someone's work."""
        destination, options = Destination(name, source, []), self._options
        if not destination.existing() or has_progress(folder_for(destination, options.work_folder)):
            return False
        if fault := fault_of(destination, source, compare=options.compare):
            raise MtuError(
                f"Its output '{name}' exists, but {fault}. Delete that, or run this video alone "
                "with --overwrite."
            )
        return True
