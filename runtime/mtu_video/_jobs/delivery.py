"""Joining a job's segments, and putting the result in the output's place."""

import os
import re
import shutil
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from mtu_runtime import MtuError
from mtu_runtime.internal.system import copy_file_times, is_link, sync

from .._read.source import Source
from .._write.destination import PARTIAL, Destination
from .._write.output import Encoded, Output
from .identity import InputWatch, file_digest
from .judging import fault_of
from .options import JobOptions
from .progress import ProgressFolder, Stage, State

NO_DATE = "--keep-date does not apply: a pipe or a stream has no date."


@dataclass(frozen=True)
class Delivery:
    source: Source
    watch: InputWatch
    output: Output
    destination: Destination
    options: JobOptions
    progress: ProgressFolder

    def is_in_place(self, state: State) -> bool:
        """Whether an earlier run delivered the output, and was killed before it had tidied up."""
        destination = self.destination
        if state.stage == Stage.working or not destination.existing():
            return False
        if state.output is not None:
            if state.output != _version_of(destination.path):
                return False
        elif state.stage == Stage.delivering and (
            destination.is_sequence or self.options.overwrite
        ):
            return False  # Some of what lies there may be older.
        return fault_of(destination, self.source, compare=self.options.compare) is None

    def refuse_others_files(self, work: Path | None) -> None:
        """Without --overwrite, only images that are copies of those in `work` may be replaced.

        Images are moved into an existing folder one by one, so a killed run can leave some there.
        """
        if self.options.overwrite or not (existing := self.destination.existing()):
            return
        if work and work.is_dir() and self.destination.is_sequence:
            ours = {file_digest(path) for path in work.iterdir() if path.is_file()}
            if all(file_digest(path) in ours for path in existing):
                return
        self.destination.refuse_existing()

    def deliver(
        self, encoded: Encoded, *, is_whole: bool, tell: Callable[[str], None]
    ) -> tuple[Path, list[str]]:
        """Make the output, or a partial one. Return where it is, and any warnings."""
        progress, destination, state = self.progress, self.destination, self.progress.state
        made, warnings = self._draft(state), []
        self.remove_draft(state)
        try:
            self.watch.check()
            for line in self.output.join(encoded, made):
                tell(line)
            self.watch.check()
            for image in made.iterdir() if made.is_dir() else []:
                if image.stat().st_nlink == 1:  # It is a copy, since it could not be linked.
                    sync(image)
            # The pages of a TIFF file become one file only as they are put in place.
            is_one_image = made.is_dir() and not destination.is_sequence
            if is_whole:
                if destination.is_sequence:
                    self.refuse_others_files(progress.work)
                if not is_one_image:
                    warnings += self._keep_date(made)
                state.stage, state.frames = Stage.delivering, len(encoded.times)
                state.output = None if made.is_dir() else _version_of(made)
                progress.save()
            self._remove_partial()
            path = destination.commit(made, partial=not is_whole, overwrite=self.options.overwrite)
        finally:
            self.remove_draft(state)
        if not is_whole:
            state.partial = [path.name, *_version_of(path)]
            with suppress(MtuError):
                progress.save()
            return path, warnings
        if is_one_image:
            warnings += self._keep_date(path)
        progress.note_delivery()
        if path != destination.path:
            warnings.append(f"'{destination.name}' appeared during the run, and was left alone.")
        elif (older := len(destination.existing()) - len(encoded.times)) > 0:
            warnings.append(f"'{destination.name}' still holds {older} images from before.")
        return path, warnings

    def remove_draft(self, state: State) -> None:
        _remove(self._draft(state))

    def _draft(self, state: State) -> Path:
        """Where the output is made. It must be on the output's disk, to be moved in one step."""
        path = self.destination.path
        home = path if path.is_dir() else path.parent
        if self.progress.folder.parent in (home, path.parent):
            return self.progress.folder / f"work-{state.token}" / "output"
        return home / f".mtu-{state.token}.tmp"

    def _keep_date(self, made: Path) -> list[str]:
        source = self.source
        if not self.options.keep_date:
            return []
        if not source.is_rereadable:
            return [NO_DATE]
        pairs = [(source.files[0], made)]
        if made.is_dir():
            originals = source.images or source.files[:1] * len(os.listdir(made))
            pairs = [(original, made / str(index)) for index, original in enumerate(originals)]
        try:
            for original, copy in pairs:
                copy_file_times(original, copy)
        except OSError as error:
            return [f"The output could not be given the input's date: {error.strerror}."]
        return []

    def _remove_partial(self) -> None:
        """Delete the partial output that this job made before, unless it was changed since."""
        path = self.destination.path
        stem, suffix = (path.name, "") if self.destination.is_sequence else (path.stem, path.suffix)
        ours = f"{re.escape(stem + PARTIAL)}[0-9]*{re.escape(suffix)}"
        with suppress(OSError, TypeError, ValueError):
            name, *version = self.progress.state.partial or []
            if re.fullmatch(ours, name) and _version_of(path.with_name(name)) == version:
                _remove(path.with_name(name))


def _remove(path: Path) -> None:
    if path.is_dir() and not is_link(path):
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _version_of(path: Path) -> list[int]:
    """The size and the time of the last change, of a file or of the files in a folder."""
    statuses = [file.lstat() for file in (list(path.iterdir()) if path.is_dir() else [path])]
    return [sum(s.st_size for s in statuses), max((s.st_mtime_ns for s in statuses), default=0)]
