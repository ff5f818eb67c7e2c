"""The folder beside an output that holds its job's progress.

OUTPUT.mtu-progress/
    lock          held by the run that is using the folder
    job.json      the format's version, what the job is, and how far its delivery has come
    work-TOKEN/   the segments; a new job gets a new token, so no old worker can add to them
        run-TOKEN   workers go on only while their run's file is there
"""

import errno
import hashlib
import json
import os
import re
import secrets
import shutil
import warnings
from contextlib import suppress
from enum import StrEnum
from pathlib import Path
from typing import Any

from mtu_runtime import MtuError
from mtu_runtime.internal.commands import listed, write_whole
from mtu_runtime.internal.system import open_lock, remove_lock, sync, take_lock

from .._write.destination import Destination

FORMAT, SUFFIX = 1, ".mtu-progress"
_LONGEST_NAME = 200  # bytes, which leaves room for the suffix


class Stage(StrEnum):
    working = "working"
    delivering = "delivering"  # what is at the output's place may be ours
    delivered = "delivered"


def folder_for(destination: Destination) -> Path:
    path = destination.path
    beside = path.parent / _named(path.name)
    if not path.is_dir() or beside.exists():
        return beside
    # Inside a folder that exists, since it may be a disk of its own.
    return path / _named(destination.pattern.name if destination.pattern else "images")


class ProgressFolder:
    """Holds the folder's lock until it is closed."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._lock = self._locked()
        self._state: dict[str, Any] = {}
        self.permit = Path()

    @property
    def work(self) -> Path:
        return self.folder / f"work-{self._state['token']}"

    @property
    def stage(self) -> Stage:
        return Stage(self._state.get("stage", Stage.working))

    @property
    def delivered_frames(self) -> int:
        return int(self._state.get("frames", 0))

    def differences(self, job: dict[str, str]) -> str | None:
        """Read what is there. Say why it is of no use to `job`, unless it is, or there is none."""
        try:
            state = json.loads((self.folder / "job.json").read_bytes())
            if state["format"] > FORMAT:
                return "it was written by a later release"
            changed = [
                name for name in job | state["job"] if job.get(name) != state["job"].get(name)
            ]
            Stage(state["stage"])
            if not re.fullmatch("[0-9a-f]+", state["token"]):
                raise ValueError
        except FileNotFoundError:
            return None
        except (ValueError, KeyError, TypeError):
            return "it is damaged"
        if not state["job"]:  # that of a pipe, which cannot be read again
            return None
        if changed and job:
            return f"{listed(changed)} {'have' if len(changed) > 1 else 'has'} changed"
        if changed:
            return "the input has changed"
        self._state = state
        return None

    def begin(self, job: dict[str, str], *, afresh: bool) -> None:
        if afresh or not self._state:
            state = {"format": FORMAT, "job": job, "token": secrets.token_hex(6)}
            self._state = state | {"partial": self._state.get("partial")}
            self.set_stage(Stage.working)
        for other in self.folder.glob("work-*"):
            if other != self.work:
                shutil.rmtree(other, ignore_errors=True)
        self.work.mkdir(exist_ok=True)
        self.stop_workers()
        self.permit = self.work / f"run-{secrets.token_hex(6)}"
        self.permit.touch()
        sync(self.folder)
        sync(self.folder.parent)

    def stop_workers(self) -> None:
        for permit in self.work.glob("run-*"):
            permit.unlink(missing_ok=True)

    def set_stage(self, stage: Stage) -> None:
        self._state["stage"] = stage
        write_whole(self.folder / "job.json", json.dumps(self._state, indent=1).encode())

    def note_delivery(self, frames: int) -> None:
        self._state["frames"] = frames
        with suppress(MtuError):  # the output is whole, whether or not this can be noted
            self.set_stage(Stage.delivered)

    def note_partial(self, path: Path) -> None:
        self._state["partial"] = [path.name, *_version_of(path)]
        with suppress(MtuError):
            self.set_stage(self.stage)

    def remove_partial(self, beside: Path) -> None:
        """The one that this job made before, unless someone has changed it since."""
        with suppress(OSError, TypeError, ValueError):
            name, *version = self._state["partial"]
            if _version_of(path := beside.with_name(name)) == version:
                remove(path)

    def close(self, *, keep: bool) -> None:
        if not keep:
            for work in self.folder.glob("work-*"):
                shutil.rmtree(work, ignore_errors=True)
            for file in (*self.folder.glob(".mtu-*.tmp"), self.folder / "job.json"):
                file.unlink(missing_ok=True)
        if (self.folder / "job.json").exists():
            os.close(self._lock)
        else:
            remove_lock(self._lock, self.folder / "lock")
            with suppress(OSError):  # it holds something that is not ours
                self.folder.rmdir()

    def _locked(self) -> int:
        path = self.folder / "lock"
        while True:  # a run that is ending may remove the folder under us
            self.folder.mkdir(exist_ok=True)
            with suppress(FileNotFoundError):
                lock = open_lock(path)
                try:
                    _hold(lock, self.folder)
                    if os.path.samestat(os.fstat(lock), path.stat()):
                        return os.dup(lock)
                finally:
                    os.close(lock)


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _hold(lock: int, folder: Path) -> None:
    try:
        take_lock(lock)
    except BlockingIOError:
        raise MtuError(
            f"Another run is writing this output, and holds '{folder}'. Wait for it, or choose "
            "another -o."
        ) from None
    except OSError as error:
        if error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP):
            raise
        warnings.warn(f"'{folder}' cannot be locked. Start only one run on it.", stacklevel=1)


def _version_of(path: Path) -> list[int]:
    statuses = [file.lstat() for file in (list(path.iterdir()) if path.is_dir() else [path])]
    return [sum(s.st_size for s in statuses), max((s.st_mtime_ns for s in statuses), default=0)]


def _named(name: str) -> str:
    raw = os.fsencode(name)
    if len(raw) > _LONGEST_NAME:
        name = f"{name[:40]}-{hashlib.sha256(raw).hexdigest()[:16]}"
    return name + SUFFIX
