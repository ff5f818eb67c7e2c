"""Where a streamed output goes: a URL, stdout, or the file that records a live input."""

import os
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from pathlib import Path

import av
from av.container import OutputContainer

from mtu_runtime import MtuError
from mtu_runtime.internal.system import is_terminal, sync

from .._jobs.report import describe_write_failure
from .._read.libav import Connection, Interrupt, set_interrupt
from .._read.opening import PIPE
from .._read.source import Source
from .._read.urls import Url, is_url
from .._write.destination import Destination
from .._write.muxing import MUXERS, open_for_writing
from .network import network_options, reason_for, remedy_for
from .options import LiveOptions

_SCHEMES = ("rtmp", "rtmps", "rtsp", "rtsps", "udp", "tcp")
_CONTAINERS = ("ts", "mkv", "webm", "mp4", "flv", "nut", "y4m")
_RECORDINGS = [suffix for suffix in MUXERS if suffix != ".avi"]
_SEVEN_TS_PACKETS = 7 * 188  # the most that fit in one Ethernet frame
_SEND_BUFFER_BYTES = 256 << 10  # A delay in the system's buffer cannot be seen, so it is small.


class Outlet(ABC):
    """Making one checks what can be checked. Only the sender's thread opens it and writes."""

    name: str  # as it is shown
    suffix: str  # that of a file in its container
    url: Url | None = None

    @property
    def needs_sound_header(self) -> bool:
        """RTSP does, and so does Matroska where it cannot go back to its start."""
        is_rtsp = self.url is not None and self.url.scheme.startswith("rtsp")
        return is_rtsp or (self.suffix == ".mkv" and not isinstance(self, Recording))

    @abstractmethod
    def open(self, muxer: str, options: dict[str, str]) -> OutputContainer: ...

    def begin_call(self) -> None:
        """Start the timeout for the next call on the container."""
        return

    def check(self) -> None:
        """Raise the error of any write that failed."""
        return

    def cancel(self) -> None:
        """Make any call that waits give up. Another thread calls this."""
        return

    def close(self) -> None:
        """Let go of what `open` took, once its container is closed."""
        return

    @property
    def is_overdue(self) -> bool:
        """Whether the last call has outlasted the timeout."""
        return False

    def describe(self, error: Exception) -> str:
        return describe_write_failure(error, self.name)


def outlet_for(name: str, live: LiveOptions) -> Outlet:
    if live.container not in (None, *_CONTAINERS):
        raise MtuError(f"--container is '{live.container}'. Give one of {', '.join(_CONTAINERS)}.")
    if name == PIPE:
        return _Pipe(live.container or "y4m")
    if not is_url(name):
        return Recording(name)
    url = Url.parse(name, _SCHEMES, "an output")
    if live.container and url.scheme != "tcp":
        raise MtuError(f"{url.scheme.upper()} has a container of its own. Leave --container out.")
    return _Server(url, live)


class Recording(Outlet):
    """It is written under its own name, and plays at every moment."""

    def __init__(self, name: str) -> None:
        self.name, self.suffix, self.path = name, Path(name).suffix.lower(), Path(name)
        self._overwrites = self._is_made = False
        if self.suffix not in _RECORDINGS:
            raise MtuError(
                f"'{name}' cannot record a live input. End it in {', '.join(_RECORDINGS)}."
            )

    def claim(self, source: Source, protected: Iterable[Path], *, overwrite: bool) -> None:
        destination = Destination(self.name, source, protected)
        if destination.is_sequence:
            raise MtuError(f"'{self.name}' is a folder. Name a file to record to.")
        if not overwrite:
            destination.refuse_existing()
        self.path, self._overwrites = destination.path, overwrite

    def open(self, muxer: str, options: dict[str, str]) -> OutputContainer:
        try:
            self.path.touch(exist_ok=self._overwrites)
        except FileExistsError:  # Another program made it while the model was loading.
            raise MtuError(
                f"'{self.name}' exists. Choose another -o, or pass --overwrite."
            ) from None
        self._is_made = True
        return open_for_writing(self.path, muxer, options)

    def close(self) -> None:
        if self._is_made and self.path.exists():
            sync(self.path)

    def discard(self) -> None:
        """Delete a recording that got no frame."""
        if self._is_made:
            self.path.unlink(missing_ok=True)


class _Writer:
    """A file for PyAV, which holds Python's lock in some of FFmpeg's own writes.

    It keeps its error for `check`, since PyAV would print one that it met while closing.
    """

    def __init__(self, send: Callable[[bytes], object]) -> None:
        self._send = send
        self._error: Exception | None = None

    def write(self, content: bytes) -> int:
        try:
            if self._error is None:
                self._send(content)
        except (OSError, av.FFmpegError) as error:
            self._error = error
        return len(content)

    def check(self) -> None:
        if self._error:
            raise self._error


class _Pipe(Outlet):
    def __init__(self, container: str) -> None:
        if is_terminal(sys.stdout):
            raise MtuError(
                "The output is '-', but stdout is a terminal. Pipe it on, or give -o a file."
            )
        self.name, self.suffix, self._writer = PIPE, f".{container}", _Writer(_to_stdout)

    def open(self, muxer: str, options: dict[str, str]) -> OutputContainer:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.setmode(1, os.O_BINARY)
        return open_for_writing(self._writer, muxer, options)

    def check(self) -> None:
        self._writer.check()


class _Server(Outlet):
    url: Url

    def __init__(self, url: Url, live: LiveOptions) -> None:
        self.name, self.url, self._timeout = url.shown, url, live.timeout
        # RTSP is no container that could be rehearsed. FLV holds what its servers take.
        self.suffix = ".flv" if url.scheme.startswith("rt") else f".{live.container or 'ts'}"
        self._deadline, self._is_cancelled = 0.0, False
        self._interrupt = Interrupt(lambda: self._is_cancelled or self.is_overdue)
        self._connection: Connection | None = None
        self._writer: _Writer | None = None

    def open(self, muxer: str, options: dict[str, str]) -> OutputContainer:
        own = network_options(self.url)
        if self.url.scheme.startswith("rtsp"):
            container = open_for_writing(
                self.url.secret, "rtsp", options | own | {"rtsp_transport": "tcp"}
            )
            set_interrupt(container, self._interrupt)
            return container
        own |= {"tcp_nodelay": "1", "send_buffer_size": str(_SEND_BUFFER_BYTES)}
        own |= {"pkt_size": str(_SEVEN_TS_PACKETS)} if self.url.scheme == "udp" else {}
        self._connection = Connection(self.url.secret, own, self._interrupt)
        self._writer = _Writer(self._connection.write)
        return open_for_writing(self._writer, muxer, options)

    def begin_call(self) -> None:
        self._deadline = time.monotonic() + self._timeout

    def check(self) -> None:
        if self._writer:
            self._writer.check()

    def cancel(self) -> None:
        self._is_cancelled = True

    def close(self) -> None:
        connection, self._connection, self._writer = self._connection, None, None
        if connection:
            connection.close()

    def describe(self, error: Exception) -> str:
        reason = reason_for(error, self._timeout)
        return f"Cannot send to '{self.name}': {reason}. {remedy_for(error, self.url)}"

    @property
    def is_overdue(self) -> bool:
        return time.monotonic() > self._deadline


def _to_stdout(content: bytes) -> None:
    rest = memoryview(content)
    while rest:
        rest = rest[os.write(1, rest) :]
