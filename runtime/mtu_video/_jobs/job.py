"""One input's way to one output, over as many runs as it takes."""

import errno
import os
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path

import av

from mtu_runtime import MtuError
from mtu_runtime.internal.commands import describe

from .._read.source import InputError, Source
from .._write.destination import Destination, open_output
from .._write.muxing import MUXERS
from .options import JobOptions, input_digest, software
from .pipeline import Span
from .progress import ProgressFolder, Stage, folder_for, remove
from .scaling import with_scale
from .segments import Segment, encoded_from_beginning, gaps_between, segments_in

_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_RESUME = " Run the same command to go on from there."


@dataclass
class Report:
    """`message` says why a job did not end, and what was kept."""

    input: str
    output: str | None
    status: str  # done, skipped, failed or interrupted
    frames: int = 0
    seconds: float = 0
    warnings: list[str] = field(default_factory=list)
    message: str | None = None
    frames_before: int = 0  # which earlier runs did
    runner: str = ""

    @property
    def outcome(self) -> str:
        rate = (self.frames - self.frames_before) / max(self.seconds, 1e-9)
        return self.message or (
            f"Wrote {self.frames} frames to '{self.output}' at {rate:.2f} frames/s ({self.runner})."
        )


class Job:
    """Making one checks all that can be checked, and changes nothing on disk."""

    def __init__(
        self,
        source: Source,
        name: str,
        options: JobOptions,
        protected: Iterable[Path],
        *,
        overwrite: bool,
        restart: bool,
        tell: Callable[[str], None],
    ) -> None:
        self.source, self._tell = source, tell
        self._overwrite, self._restart = overwrite, restart
        self.destination = Destination(name, source, protected)
        self._folder = folder_for(self.destination)
        if not (overwrite or self._folder.exists()):
            self.destination.refuse_existing()
        self.output = open_output(
            source, self.destination.suffix, options.quality, compare=options.compare
        )
        self.options = with_scale(options, source, tell)
        self._progress: ProgressFolder | None = None
        self.frames_before = 0
        self._began = time.monotonic()

    @property
    def progress(self) -> ProgressFolder:
        assert self._progress
        return self._progress

    def begin(self, model_digest: str) -> list[Span]:
        """Take the progress folder, and return what is left to do."""
        progress = ProgressFolder(self._folder)
        try:
            self._adopt(progress, model_digest)
        except BaseException:
            progress.close(keep=True)
            raise
        self._progress, self._began = progress, time.monotonic()
        if progress.stage == Stage.delivered:
            return []
        notices = input_notices(self.source, self.options) + self.output.announce()
        if self.options.rate and self.source.takes_rate and self.destination.suffix not in MUXERS:
            notices.append("--fps does not reach the output: images have no rate.")
        for line in notices:
            self._tell(line)
        segments = self._segments()
        self.frames_before = sum(len(segment.times) for segment in segments)
        if self.frames_before:
            self._tell(f"Resuming: {self.frames_before} frames are already in '{self._folder}'.")
        return gaps_between(segments, Span())

    def end(self, failure: Exception | None) -> Report:
        """Deliver the output, or as much of it as is done."""
        report = Report(self.source.name, self.destination.name, "failed")
        keep = False
        if self._progress:
            keep = True
            try:
                self.progress.stop_workers()
                keep = self._deliver(report, failure)
            except Exception as error:
                failure, keep = failure or error, self._holds_frames()
                report.status, report.message = (
                    "failed",
                    f" The work is in '{self._folder}'." * keep,
                )
            finally:
                self.progress.close(keep=keep)
        if report.status != "done":
            cause = (
                "Interrupted." if failure is None else write_failure(failure, self.destination.name)
            )
            report.status = "interrupted" if failure is None else "failed"
            report.message = cause + (report.message or "") + _RESUME * keep
        report.seconds, report.frames_before = time.monotonic() - self._began, self.frames_before
        return report

    def _adopt(self, progress: ProgressFolder, model_digest: str) -> None:
        job = {}
        if self.source.is_rereadable:
            pattern = self.destination.pattern
            job = self.options.stored() | {
                "the input": input_digest(self.source),
                "the model": model_digest,
                "the software": software(),
                "the images' names": pattern.name
                if pattern and self.destination.is_sequence
                else "",
            }
        difference = progress.differences(job)
        if difference and not (self._restart or self._overwrite):
            raise MtuError(
                f"'{self._folder}' holds the progress of another job: {difference}. Pass --restart "
                "to discard it, or choose another -o."
            )
        self._overwrite |= progress.stage != Stage.working
        if not self._overwrite:
            self.destination.refuse_existing()
        if difference:
            self._tell(f"Starting afresh, in place of the progress of another job: {difference}.")
        is_lost = progress.stage == Stage.delivered and not os.path.lexists(self.destination.path)
        progress.begin(job, afresh=self._restart or is_lost)

    def _deliver(self, report: Report, failure: Exception | None) -> bool:
        """Return whether the progress is worth keeping."""
        progress, destination = self.progress, self.destination
        if progress.stage == Stage.delivered:  # the last run was killed as it tidied up
            report.status, report.frames = "done", progress.delivered_frames
            self.frames_before = report.frames
            return False
        segments = self._segments()
        encoded = encoded_from_beginning(progress.work, segments, self.source.time_base)
        is_whole = encoded.until is None and failure is None
        report.warnings = list(dict.fromkeys(w for segment in segments for w in segment.warnings))
        for warning in report.warnings:
            self._tell(f"warning: {warning}")
        if is_whole and not encoded.times:
            raise MtuError(f"No frame of '{self.source.name}' decodes any more. Check the file.")
        keep = not is_whole and not isinstance(failure, InputError) and self._holds_frames()
        if not encoded.times or _is_disk_full(failure):
            report.message = f" The work is in '{self._folder}'." * keep
            return keep
        made = progress.work / "output"
        remove(made)
        try:
            for line in self.output.join(encoded, made):
                self._tell(line)
            if is_whole:
                progress.set_stage(Stage.delivering)
            progress.remove_partial(destination.path)
            path = destination.commit(made, partial=not is_whole, overwrite=self._overwrite)
        finally:
            remove(made)
        report.frames = len(encoded.times)
        report.output = destination.name if path == destination.path else str(path)
        if is_whole:
            report.status = "done"
            progress.note_delivery(report.frames)
        else:
            report.message = f" The {report.frames} frames done so far are in '{report.output}'."
            progress.note_partial(path)
        return keep

    def _segments(self) -> list[Segment]:
        return segments_in(self.progress.work, Span())

    def _holds_frames(self) -> bool:
        """For a later run. If that cannot be told, it may."""
        try:
            return self.source.is_rereadable and any(s.times for s in self._segments())
        except OSError:
            return True


def input_notices(source: Source, options: JobOptions) -> list[str]:
    notices = []
    if source.first.interlaced_frame:
        notices.append("warning: The video is interlaced. Deinterlace it first for a good result.")
    if options.rate and not source.takes_rate:
        notices.append("--fps does not apply: the input has times of its own, which are kept.")
    return notices


def write_failure(error: Exception, name: str) -> str:
    """As `describe`, but it knows what was being written."""
    if _is_disk_full(error) or isinstance(error, BrokenPipeError):
        assert isinstance(error, OSError | av.FFmpegError)
        remedy = "Free some space" if _is_disk_full(error) else "Check the program that reads it"
        return f"Cannot write '{name}': {error.strerror}. {remedy}, or choose another -o."
    return describe(error)


def _is_disk_full(error: Exception | None) -> bool:
    return isinstance(error, OSError | av.FFmpegError) and error.errno in _DISK_FULL
