"""Telling whether an input, a model or the software is the one that a job began with."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

import av

from mtu_runtime import __version__
from mtu_runtime.internal.files import onnx_file_of, require_model_file
from mtu_weights import DEFAULT_MODEL

from .._read.errors import ReadError, read_error
from .._read.source import Source

_SAMPLES, _SAMPLE_BYTES = 16, 1 << 16


def software() -> str:
    return f"mtu-deblur {__version__} with PyAV {av.__version__}"


def model_digest(model: Path | None) -> str:
    path = model or DEFAULT_MODEL
    if not path.exists() and onnx_file_of(path).exists():  # That file runs in the plan's place.
        path = onnx_file_of(path)
    require_model_file(path, "model")
    return file_digest(path)


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def content_digest(path: Path) -> str:
    """A digest of the file's size and of samples throughout, so that it is quick at any size."""
    with path.open("rb") as file:
        size = file.seek(0, os.SEEK_END)
        digest = hashlib.sha256(str(size).encode())
        for index in range(_SAMPLES):
            file.seek(max(size - _SAMPLE_BYTES, 0) * index // (_SAMPLES - 1))
            digest.update(file.read(_SAMPLE_BYTES))
    return digest.hexdigest()


class InputWatch:
    """Remembers an input's files as they are now, and raises ReadError once they have changed.

    The input is opened several times in a job: for each gap, and for its sound at the end. If it
    changed in between, the output would mix two videos. A pipe is read once, and needs no watch.
    """

    def __init__(self, source: Source) -> None:
        self._name = source.name
        self._files = source.files if source.is_rereadable else []
        self.digest, self._first_stamp = "", ""
        if self._files:
            self.digest = self._read_digest()
            self._first_stamp = _stamp(self._files[0])

    def check(self) -> None:
        """Look at every file. One that cannot be read is an error too."""
        if self._files and self._read_digest() != self.digest:
            raise self._changed()

    def glance(self) -> None:
        """Look at the first file's size and time alone, which is quick enough for every frame.

        A file that is missing passes, because it may be back before it has to be opened again.
        """
        with suppress(OSError):
            if self._files and _stamp(self._files[0]) != self._first_stamp:
                raise self._changed()

    def _read_digest(self) -> str:
        """Progress folders store this digest, so the way that it is made must never change."""
        try:
            digest = hashlib.sha256(content_digest(self._files[0]).encode())
            for file in self._files:
                digest.update(_stamp(file).encode())
        except OSError as error:
            raise read_error(error.filename or self._name, error.strerror) from None
        return digest.hexdigest()

    def _changed(self) -> ReadError:
        return ReadError(
            f"'{self._name}' was changed or replaced during the run. Put the original back, or "
            "pass --restart."
        )


def _stamp(path: Path) -> str:
    """The time of the last change catches an edit that lies between the samples."""
    status = path.stat()
    return f"{status.st_size} {status.st_mtime_ns} "
