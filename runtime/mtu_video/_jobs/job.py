"""One input's way to one output, over as many runs as it takes."""

import dataclasses
import time
from collections.abc import Callable
from contextlib import suppress

from mtu_runtime import MtuError
from mtu_weights import DEFAULT_STACKS

from .._read.errors import InputError
from .._read.source import Source
from .._write.destination import Destination
from .._write.muxing import MUXERS
from . import resuming
from .delivery import Delivery
from .identity import InputWatch, software
from .options import AUTO, JobOptions
from .pipeline import Span
from .progress import (
    ProgressFolder,
    Stage,
    State,
    UnusableProgress,
    folder_for,
    has_progress,
    read_state,
)
from .report import Report, Usage, describe_write_failure, is_disk_full
from .restorer import EngineChoice
from .scaling import with_scale
from .segments import Segment, encoded_from_beginning, gaps_between, segments_in


class Job:
    """Making a job checks all that can be checked, and changes nothing on disk."""

    def __init__(
        self,
        source: Source,
        name: str,
        options: JobOptions,
        choice: EngineChoice,
        tell: Callable[[str], None],
    ) -> None:
        self.source, self.watch, self._tell = source, InputWatch(source), tell
        # This is decided once. An input that goes missing later must not cost the progress.
        self._can_resume = source.is_rereadable
        self._has_shipped_model, self._stacks = choice.model is None, choice.stacks
        self.destination = Destination(name, source, [choice.model] if choice.model else [])
        self._folder = folder_for(self.destination, options.work_folder)
        if not (options.overwrite or has_progress(self._folder)):
            self.destination.refuse_existing()
        options = self._with_saved_encoding(options)
        self.output = options.open_output(source, self.destination.suffix, choice.gpu)
        self.options = self._with_saved_scale(options) or with_scale(options, source, tell)
        self.usage = Usage()
        self.gaps: list[Span] = []  # What is left to do, once the job has begun.
        self.frames_before = 0
        self._delivery: Delivery | None = None
        self._is_delivered = False
        self._began = time.monotonic()

    @property
    def progress(self) -> ProgressFolder:
        assert self._delivery
        return self._delivery.progress

    def begin(self, model_digest: str) -> None:
        """Take the progress folder, and find what is left to do."""
        if self.options.work_folder:
            self.options.work_folder.mkdir(exist_ok=True)
        progress = ProgressFolder(self._folder)
        delivery = Delivery(
            self.source, self.watch, self.output, self.destination, self.options, progress
        )
        try:
            self.watch.check()
            state = self._state_to_go_on_with(delivery, self._new_state(model_digest))
            progress.begin(state)
        except BaseException:
            progress.close(keep=True)
            raise
        self._delivery, self._began = delivery, time.monotonic()
        if self._is_delivered:
            return
        notices = self.source.notices() + self.output.announce()
        if self.options.rate and self.source.takes_rate and self.destination.suffix not in MUXERS:
            notices.append("--fps does not reach the output: images have no rate.")
        for line in notices:
            self._tell(line)
        segments = self._segments()
        self.frames_before = sum(len(segment.times) for segment in segments)
        if self.frames_before:
            self._tell(f"Resuming: {self.frames_before} frames are already in '{self._folder}'.")
        for warning in state.warnings:
            self._tell(f"warning: {warning}")
        self.gaps = gaps_between(segments, Span())

    def end(self, failure: Exception | None) -> Report:
        """Deliver the output, or as much of it as is done."""
        report = Report(self.source.name, self.destination.name, "failed", usage=self.usage)
        cause = self._describe(failure) if failure else "Interrupted."
        keep = False
        if self._delivery:
            keep = True
            try:
                try:
                    self.progress.stop_workers()
                    self._deliver(self._delivery, report, failure)
                except Exception as error:
                    if failure is None:
                        failure, cause = error, describe_write_failure(error, self.destination.name)
                keep = report.status != "done" and self._is_worth_keeping()
            finally:
                self.progress.close(keep=keep)
        if report.status != "done":
            report.status = "interrupted" if failure is None else "failed"
            sentences = [cause]
            if report.frames:
                sentences.append(
                    f"The {report.frames} frames done so far are in '{report.output}'."
                )
            elif keep:
                sentences.append(f"The work is in '{self._folder}'.")
            if keep and not isinstance(failure, InputError):
                sentences.append("Run the same command to go on from there.")
            report.message = " ".join(sentences)
        report.seconds, report.frames_before = time.monotonic() - self._began, self.frames_before
        return report

    def _with_saved_encoding(self, options: JobOptions) -> JobOptions:
        """New frames must have the chroma format of the saved ones, or they cannot be joined."""
        with suppress(UnusableProgress):
            saved = None if options.restart else read_state(self._folder)
            if saved and saved.job.get(resuming.INPUT) == self.watch.digest:
                quality = dataclasses.replace(options.quality, grey_as_444=saved.grey_as_444)
                return dataclasses.replace(options, quality=quality)
        return options

    def _with_saved_scale(self, options: JobOptions) -> JobOptions | None:
        """Another release's --scale auto may have chosen otherwise, and its choice stands."""
        if options.scale != AUTO or options.restart:
            return None
        with suppress(UnusableProgress, KeyError, ValueError):
            job = saved.job if (saved := read_state(self._folder)) else {}
            if job[resuming.SOFTWARE] != software() and job[resuming.INPUT] == self.watch.digest:
                settled = dataclasses.replace(options, scale=float(job["--scale"]))
                if settled.stored().items() <= job.items():
                    self._tell(f"Going on at --scale {settled.frame_options.scale:g}, as before.")
                    return settled
        return None

    def _new_state(self, model_digest: str) -> State:
        if not self._can_resume:
            return State({})
        pattern = self.destination.pattern if self.destination.is_sequence else None
        job = self.options.stored() | {
            resuming.INPUT: self.watch.digest,
            resuming.MODEL: model_digest,
            resuming.SOFTWARE: software(),
            resuming.IMAGE_NAMES: pattern.name if pattern else "",
        }
        # The shipped weights may change under a job, so their digest cannot stand for the count.
        if self._stacks not in (None, DEFAULT_STACKS):
            job["--stacks"] = str(self._stacks)
        return State(
            job,
            encoder=self.output.signature,
            has_shipped_model=self._has_shipped_model,
            grey_as_444=self.options.quality.grey_as_444,
        )

    def _state_to_go_on_with(self, delivery: Delivery, new: State) -> State:
        """The saved state if it is this job's. Else `new`, but only if the user gave leave."""
        options, saved = self.options, None
        try:
            saved = read_state(self._folder)
            if saved and saved.job:
                resuming.refuse_other_job(saved, new)
                new.partial = saved.partial
                if not options.restart:
                    return self._resumed(delivery, saved, new)
        except UnusableProgress as reason:
            if not (options.restart or options.overwrite):
                raise MtuError(
                    f"'{self._folder}' holds the progress of another job: {reason}. Pass "
                    "--restart to discard it, or choose another -o."
                ) from None
            self._tell(f"Starting afresh, in place of the progress of another job: {reason}.")
        delivery.refuse_others_files(None)
        if saved:
            delivery.remove_draft(saved)
        return new

    def _resumed(self, delivery: Delivery, saved: State, new: State) -> State:
        work = self._folder / f"work-{saved.token}"
        segments = segments_in(work, Span()) if work.exists() else []
        self._is_delivered = delivery.is_in_place(saved)
        if self._is_delivered:
            self.frames_before = saved.frames or sum(len(segment.times) for segment in segments)
            return saved
        delivery.refuse_others_files(work)
        resuming.refuse_unjoinable(saved, new, segments, self.source, self.output)
        warnings = saved.warnings
        if saved.job.get(resuming.MODEL) != new.job[resuming.MODEL]:
            warnings = warnings + resuming.weights_warnings(segments)
        return dataclasses.replace(new, token=saved.token, stage=Stage.working, warnings=warnings)

    def _deliver(self, delivery: Delivery, report: Report, failure: Exception | None) -> None:
        if self._is_delivered:
            report.status, report.frames = "done", self.frames_before
            return
        began, segments = time.perf_counter(), self._segments()
        encoded = encoded_from_beginning(self.progress.work, segments, self.source.time_base)
        is_whole = encoded.until is None and failure is None
        report.warnings += self.progress.state.warnings
        self._warn(report, [warning for segment in segments for warning in segment.warnings])
        if is_whole and not encoded.times:
            raise MtuError(f"No frame of '{self.source.name}' decodes any more. Check the file.")
        if not encoded.times or is_disk_full(failure):
            return
        path, warnings = delivery.deliver(encoded, is_whole=is_whole, tell=self._tell)
        self.usage.stages["join"] += time.perf_counter() - began
        self._warn(report, warnings)
        report.frames = len(encoded.times)
        if self.options.skip_still and is_whole:
            report.skipped_frames = sum(len(segment.skipped) for segment in segments)
        if path != self.destination.path:
            report.output = str(path)
        if is_whole:
            report.status = "done"

    def _warn(self, report: Report, warnings: list[str]) -> None:
        for warning in dict.fromkeys(warnings):
            report.warnings.append(warning)
            self._tell(f"warning: {warning}")

    def _describe(self, failure: Exception) -> str:
        """Until the join, all that a job writes goes to its progress folder."""
        if self.options.work_folder:
            return describe_write_failure(failure, str(self._folder), "--work-folder")
        return describe_write_failure(failure, self.destination.name)

    def _segments(self) -> list[Segment]:
        return segments_in(self.progress.work, Span())

    def _is_worth_keeping(self) -> bool:
        """Whether a later run could resume from here.

        It is True if the folder cannot be read, so that nothing is deleted.
        """
        try:
            return self._can_resume and any(segment.times for segment in self._segments())
        except OSError:
            return True
