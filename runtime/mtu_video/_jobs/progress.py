"""The folder that holds a job's progress.

OUTPUT.mtu-progress/
    lock          Held by the run that is using the folder.
    job.json      The format's version, what the job is, and how far its delivery has come.
    work-TOKEN/   The segments. A new job gets a new token, so no old worker can add to them.
        run-TOKEN   The permit. Workers go on only while their run's permit is there.

Note [The progress folder is untrusted]
The folder lies for days on shared disks, where people, file browsers and backup tools change it.
So no link in it is followed, only names of our own making are read or deleted, and job.json alone
never gives leave to delete or replace anything outside it.
"""

import dataclasses
import errno
import hashlib
import json
import os
import re
import secrets
import shutil
import stat
import warnings
from contextlib import suppress
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, FileLock, Timeout

from mtu_runtime import MtuError
from mtu_runtime.internal.files import write_whole
from mtu_runtime.internal.system import is_link, sync

from .._write.destination import Destination

FORMAT, SUFFIX = 1, ".mtu-progress"
_STATE, _LOCK = "job.json", "lock"
_TOKEN = "[0-9a-f]{12}"
_LONGEST_NAME = 200  # A name of this many bytes leaves room for the suffix.
_LARGEST_STATE = 1 << 20  # In bytes.
_CANNOT_LOCK = (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP)


class Stage(StrEnum):
    working = "working"
    delivering = "delivering"  # What lies at the output's place may be ours.
    delivered = "delivered"


class UnusableProgress(Exception):
    """The progress is not this job's. The text says why, as a clause."""


@dataclass
class State:
    """The content of job.json. Release 0.1.0 wrote the fields up to `partial`."""

    job: dict[str, str]  # It is empty for a pipe, which no later run can read again.
    token: str = field(default_factory=lambda: secrets.token_hex(6))
    stage: str = Stage.working
    frames: int = 0  # The delivered output has this many.
    partial: list[Any] | None = None  # The partial output's name, size and time.
    output: list[int] | None = None  # The delivered file's size and time.
    encoder: str | None = None  # The signature of the output that the segments were made for.
    has_shipped_model: bool = False
    grey_as_444: bool = True  # See Quality. The default is for release 0.1.0, which did not say.
    warnings: list[str] = field(default_factory=list)


def folder_for(destination: Destination, work_folder: Path | None) -> Path:
    """Where an output's progress belongs. Progress that lies with the output is always found."""
    path = destination.path
    usual = path.parent / _named(path.name)
    if path.is_dir() and not has_progress(usual):
        # It goes inside a folder that exists, since that may be a disk of its own.
        usual = path / _named(destination.pattern.name if destination.pattern else "images")
    if work_folder is None or has_progress(usual):
        return usual
    # Outputs in different folders may have one name.
    whole = destination.pattern or path
    place = hashlib.sha256(os.fsencode(whole.resolve())).hexdigest()[:12]
    return work_folder.absolute() / _named(f"{path.name}-{place}")


def has_progress(folder: Path) -> bool:
    """A folder may outlast its job because of a stray file, so job.json is what counts."""
    return os.path.lexists(folder / _STATE)


def read_state(folder: Path) -> State | None:
    """None if no job has begun there. Raises UnusableProgress if the state cannot be trusted."""
    try:
        status = (folder / _STATE).lstat()
    except (FileNotFoundError, NotADirectoryError):
        if any(folder.glob("work-" + "?" * 12 + "/*.segment")):
            raise UnusableProgress(f"its {_STATE} is missing") from None
        return None
    with suppress(ValueError, KeyError, TypeError, AttributeError, RecursionError):
        if stat.S_ISREG(status.st_mode) and status.st_size <= _LARGEST_STATE:
            stored = json.loads((folder / _STATE).read_bytes())
            if stored["format"] > FORMAT:
                raise UnusableProgress("it was written by a later release")
            known = {each.name for each in dataclasses.fields(State)} & stored.keys()
            state = State(**{name: stored[name] for name in known | {"token", "stage"}})
            if _is_sound(state) and not is_link(folder / f"work-{state.token}"):
                return state
    raise UnusableProgress("it is damaged")


class ProgressFolder:
    """Makes the folder, and holds its lock until it is closed."""

    state: State
    permit: Path

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._lock = self._locked()

    @property
    def work(self) -> Path:
        return self.folder / f"work-{self.state.token}"

    def begin(self, state: State) -> None:
        """Store the state, and delete the work of any other."""
        self.state = state
        self.save()
        self._remove_work(but=self.work)
        self.work.mkdir(exist_ok=True)
        self.stop_workers()
        self.permit = self.work / f"run-{secrets.token_hex(6)}"
        self.permit.touch(exist_ok=False)
        sync(self.folder)
        sync(self.folder.parent)

    def save(self) -> None:
        stored = {"format": FORMAT} | dataclasses.asdict(self.state)
        write_whole(self.folder / _STATE, json.dumps(stored, indent=1).encode(), follow_link=False)

    def stop_workers(self) -> None:
        for permit in _matching(self.work, f"run-{_TOKEN}"):
            permit.unlink(missing_ok=True)

    def note_delivery(self) -> None:
        self.state.stage = Stage.delivered
        with suppress(MtuError):  # The output is whole, whether or not this can be noted.
            self.save()

    def close(self, *, keep: bool) -> None:
        """Release the lock. What cannot be deleted stays, and does a later run no harm."""
        if not keep:
            with suppress(OSError):
                self._remove_work(but=None)
                (self.folder / _STATE).unlink(missing_ok=True)
                for draft in _matching(self.folder, rf"\.mtu-{_TOKEN}\.tmp"):
                    draft.unlink()
        is_over = not has_progress(self.folder)
        if is_over:
            # Deleted while it is held, the file cannot be one that the next run has locked.
            # Windows refuses this, and filelock deletes the file there as it releases it.
            with suppress(OSError):
                (self.folder / _LOCK).unlink()
        with suppress(OSError):
            self._lock.release()
            if is_over:
                self.folder.rmdir()

    def _remove_work(self, *, but: Path | None) -> None:
        for work in _matching(self.folder, f"work-{_TOKEN}"):
            if work != but and not is_link(work):
                shutil.rmtree(work, ignore_errors=True)

    def _locked(self) -> BaseFileLock:
        folder, path = self.folder, self.folder / _LOCK
        if is_link(folder) or (folder.exists() and not folder.is_dir()):
            raise MtuError(
                f"'{folder}' is a link or a file, where the progress needs a folder. Remove it. "
                "To keep the progress on another disk, pass --work-folder."
            )
        with suppress(FileNotFoundError):
            status = path.lstat()
            if not stat.S_ISREG(status.st_mode) or status.st_size:  # Locking may empty a file.
                raise MtuError(f"'{path}' is not the lock that mtu-run made. Remove it.")
        folder.mkdir(exist_ok=True)
        # A lock that is only a marker file would outlast a run that was killed.
        lock = FileLock(path, timeout=0, thread_local=False, fallback_to_soft=False)
        try:
            lock.acquire()
        except Timeout:
            raise MtuError(
                f"Another run is writing this output, and holds '{folder}'. Wait for it, or "
                "choose another -o."
            ) from None
        except OSError as error:
            if error.errno not in _CANNOT_LOCK:
                raise
            warnings.warn(f"'{folder}' cannot be locked. Start only one run on it.", stacklevel=1)
        return lock


def _is_sound(state: State) -> bool:
    return (
        re.fullmatch(_TOKEN, state.token) is not None
        and state.stage in list(Stage)
        and isinstance(state.frames, int)
        and isinstance(state.partial, list | None)
        and isinstance(state.warnings, list)
        and all(isinstance(text, str) for text in [*state.job.values(), *state.warnings])
    )


def _matching(folder: Path, pattern: str) -> list[Path]:
    return [folder / name for name in os.listdir(folder) if re.fullmatch(pattern, name)]


def _named(name: str) -> str:
    raw = os.fsencode(name)
    if len(raw) > _LONGEST_NAME:
        name = f"{name[:40]}-{hashlib.sha256(raw).hexdigest()[:16]}"
    return name + SUFFIX
