"""What Linux, macOS and Windows each do in their own way."""

import ctypes
import errno
import glob
import io
import os
import re
import signal
import stat
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO

SEPARATORS = ("/", os.sep)

if sys.platform == "win32":
    import msvcrt

    NATIVE_LIBRARY = "mtu_native.dll"
    HANG_UP = signal.SIGBREAK  # Ctrl-Break sends it.
    _REPLACE_WAITS = (0.05, 0.15, 0.3, 0.5, 1)  # In seconds. A virus scanner soon lets go.
    _kernel = ctypes.WinDLL("kernel32", use_last_error=True)
    _TICKS_BEFORE_1970 = 116_444_736_000_000_000  # Windows counts steps of 100 ns from 1601.

    def _handle(descriptor: int) -> ctypes.c_void_p:
        return ctypes.c_void_p(msvcrt.get_osfhandle(descriptor))

    def linked_library(extension: str, name: str, version: int) -> ctypes.CDLL:
        """A library that an extension module links to. A wheel adds a hash to its name."""
        package = Path(extension).parent
        bundled = package.with_name(f"{package.name}.libs").glob(f"{name}-{version}*.dll")
        return ctypes.CDLL(str(next(bundled, f"{name}-{version}.dll")))

    def sync(path: Path) -> None:
        """A folder cannot be flushed here, and a file only through a handle that may write."""
        if not path.is_dir():
            with path.open("r+b") as file:
                sync_descriptor(file.fileno())

    def sync_descriptor(descriptor: int) -> None:
        os.fsync(descriptor)

    def replace(source: Path, target: Path) -> None:
        """Try for two seconds, since Windows refuses while any program has either file open."""
        for wait in (0, *_REPLACE_WAITS):
            time.sleep(wait)
            with suppress(PermissionError):
                source.replace(target)
                return
        reason = "The file is open in another program, or is read-only"
        raise PermissionError(errno.EACCES, reason, str(target))

    def is_link(path: Path) -> bool:
        """Whether it is a symbolic link, or a junction, which Python does not count as one."""
        with suppress(OSError):
            links = (stat.IO_REPARSE_TAG_SYMLINK, stat.IO_REPARSE_TAG_MOUNT_POINT)
            return path.lstat().st_reparse_tag in links
        return False

    def copy_file_times(source: Path, target: Path) -> None:
        status = source.stat()
        created = getattr(status, "st_birthtime_ns", status.st_ctime_ns)
        ticks = ctypes.c_uint64(created // 100 + _TICKS_BEFORE_1970)
        with target.open("r+b") as file:
            if not _kernel.SetFileTime(_handle(file.fileno()), ctypes.byref(ticks), None, None):
                raise ctypes.WinError(ctypes.get_last_error())
        os.utime(target, ns=(status.st_atime_ns, status.st_mtime_ns))

    def cache_home() -> Path:
        return Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData" / "Local")

    def make_private(folder: Path) -> None:
        """A folder keeps the access list that it was made with. Mode bits mean nothing here."""

    def peak_memory() -> int:
        counters = (ctypes.c_size_t * 9)()  # PROCESS_MEMORY_COUNTERS
        this_process = ctypes.c_void_p(-1)
        _kernel.K32GetProcessMemoryInfo(this_process, counters, ctypes.sizeof(counters))
        return int(counters[1])  # PeakWorkingSetSize

    def after_fork(in_child: Callable[[], None]) -> None:
        """Windows has no fork."""

    def is_terminal(stream: TextIO) -> bool:
        """isatty() is not enough, because it is also true of NUL."""
        if not stream.isatty():
            return False
        return bool(
            _kernel.GetConsoleMode(_handle(stream.fileno()), ctypes.byref(ctypes.c_ulong()))
        )

    def write_utf8() -> None:
        """A redirected stream would get a code page that lacks most letters."""
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(encoding="utf-8", errors="backslashreplace")

    def expand_wildcards(argument: str) -> list[str]:
        """Do what a Unix shell does. Only * and ? count, since no name can hold them."""
        if not re.search(r"[*?]", argument.removeprefix("\\\\?\\")):
            return [argument]
        return sorted(glob.glob(argument.replace("[", "[[]"))) or [argument]

else:
    import fcntl
    import resource

    NATIVE_LIBRARY = "libmtu_native.so"  # CMake gives a module this suffix on macOS too.
    HANG_UP = signal.SIGHUP
    _UNSUPPORTED = (errno.EINVAL, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS, errno.ENOTTY)

    def linked_library(extension: str, name: str, version: int) -> ctypes.CDLL:
        return ctypes.CDLL(extension)  # A symbol is also sought in the libraries it links to.

    def sync(path: Path) -> None:
        """Make a file, or the names in a folder, outlast a power cut."""
        try:
            descriptor = os.open(path, os.O_RDONLY)
        except PermissionError:
            if path.is_dir():  # A drop folder may be written to, but not opened.
                return
            raise
        try:
            sync_descriptor(descriptor)
        finally:
            os.close(descriptor)

    def sync_descriptor(descriptor: int) -> None:
        """Flush as far as the file system can. Many shares cannot flush a folder at all."""
        flushes: list[Callable[[int], object]] = [os.fsync]
        # On macOS, fsync leaves the data in the drive's own cache.
        if full_sync := getattr(fcntl, "F_FULLFSYNC", None):
            flushes.insert(0, lambda descriptor: fcntl.fcntl(descriptor, full_sync))
        for flush in flushes:
            try:
                flush(descriptor)
                return
            except OSError as error:
                if error.errno not in _UNSUPPORTED:
                    raise

    def replace(source: Path, target: Path) -> None:
        source.replace(target)

    def is_link(path: Path) -> bool:
        return path.is_symlink()

    def copy_file_times(source: Path, target: Path) -> None:
        status = source.stat()
        # On macOS, a file's time of creation moves back to any earlier time of change.
        if (created := getattr(status, "st_birthtime", None)) is not None:
            os.utime(target, (created, created))
        os.utime(target, ns=(status.st_atime_ns, status.st_mtime_ns))

    def cache_home() -> Path:
        return Path.home() / ".cache"

    def make_private(folder: Path) -> None:
        """Close the folder to other users. Raises OSError if they could already write in it."""
        found = folder.stat()
        if found.st_uid != os.geteuid() or found.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
            raise OSError(f"others can write to '{folder}'")
        if found.st_mode & 0o077:
            folder.chmod(0o700)

    def peak_memory() -> int:
        # On Linux, getrusage would count what the parent process held when it started this one.
        with suppress(OSError):
            if found := re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text()):
                return 1024 * int(found[1])
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss

    def after_fork(in_child: Callable[[], None]) -> None:
        os.register_at_fork(after_in_child=in_child)

    def is_terminal(stream: TextIO) -> bool:
        return stream.isatty()

    def write_utf8() -> None:
        """Here the user's locale decides the encoding."""

    def expand_wildcards(argument: str) -> list[str]:
        return [argument]


@contextmanager
def stopping() -> Iterator[threading.Event]:
    """Ctrl-C, `kill` and a closed terminal set the event, so that the work can be saved."""
    stop, numbers = threading.Event(), [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(HANG_UP) != signal.SIG_IGN:  # It is ignored under nohup.
        numbers.append(HANG_UP)
    before = {number: signal.signal(number, lambda *_: stop.set()) for number in numbers}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def keeping_priority() -> Iterator[None]:
    """Take real-time priority back from this thread and from those that start meanwhile.

    As root, SVT-AV1 gives them the highest, and every later thread and process inherits it. One
    that then spins, as ONNX Runtime's do, starves the thread that it waits for, for ever.
    """
    if sys.platform != "linux":
        yield
        return
    others = _thread_ids() - {threading.get_native_id()}
    policy, priority = os.sched_getscheduler(0), os.sched_getparam(0)
    try:
        yield
    finally:
        for thread in _thread_ids() - others:
            with suppress(ProcessLookupError):
                if os.sched_getscheduler(thread) == os.SCHED_FIFO:
                    os.sched_setscheduler(thread, policy, priority)


def _thread_ids() -> set[int]:
    return {threading.get_native_id(), *(int(t.name) for t in Path("/proc/self/task").glob("*"))}
