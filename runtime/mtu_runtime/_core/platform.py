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
    HANG_UP = signal.SIGBREAK  # Ctrl-Break
    _REPLACE_WAITS = (0.05, 0.15, 0.3, 0.5, 1)  # seconds; a virus scanner soon lets go
    _kernel = ctypes.WinDLL("kernel32", use_last_error=True)
    _LOCK_VIOLATION = 33

    def _handle(descriptor: int) -> ctypes.c_void_p:
        return ctypes.c_void_p(msvcrt.get_osfhandle(descriptor))

    def linked_library(extension: str, name: str, version: int) -> ctypes.CDLL:
        """One that a package's extension module links to. A wheel adds a hash to its name."""
        package = Path(extension).parent
        bundled = package.with_name(f"{package.name}.libs").glob(f"{name}-{version}*.dll")
        return ctypes.CDLL(str(next(bundled, f"{name}-{version}.dll")))

    def sync(path: Path) -> None:
        """A folder cannot be flushed here, and a file only through a handle that may write."""
        if not path.is_dir():
            with path.open("r+b") as file:
                os.fsync(file.fileno())

    def replace(source: Path, target: Path) -> None:
        """Windows refuses while any program has either file open."""
        for wait in (0, *_REPLACE_WAITS):
            time.sleep(wait)
            with suppress(PermissionError):
                source.replace(target)
                return
        reason = "The file is open in another program, or is read-only"
        raise PermissionError(errno.EACCES, reason, str(target))

    def open_lock(path: Path) -> int:
        return os.open(path, os.O_RDWR | os.O_CREAT)

    def take_lock(lock: int) -> None:
        if not _kernel.LockFile(_handle(lock), 0, 0, 1, 0):  # its first byte
            code = errno.EAGAIN if ctypes.get_last_error() == _LOCK_VIOLATION else errno.ENOLCK
            raise OSError(code, os.strerror(code))

    def remove_lock(lock: int, path: Path) -> None:
        os.close(lock)
        with suppress(PermissionError):  # the next run has opened it
            path.unlink(missing_ok=True)

    def cache_home() -> Path:
        return Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData" / "Local")

    def make_private(folder: Path) -> None:
        """It has the access list that it was made with; the mode bits mean nothing here."""

    def peak_memory() -> int:
        counters = (ctypes.c_size_t * 9)()  # PROCESS_MEMORY_COUNTERS
        this_process = ctypes.c_void_p(-1)
        _kernel.K32GetProcessMemoryInfo(this_process, counters, ctypes.sizeof(counters))
        return int(counters[1])  # PeakWorkingSetSize

    def after_fork(in_child: Callable[[], None]) -> None:
        """There is no fork."""

    def is_terminal(stream: TextIO) -> bool:
        """isatty() says so of NUL too."""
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
        """As a Unix shell has done already. Only * and ? count, since no name can hold them."""
        if not re.search(r"[*?]", argument.removeprefix("\\\\?\\")):
            return [argument]
        return sorted(glob.glob(argument.replace("[", "[[]"))) or [argument]

else:
    import fcntl
    import resource

    NATIVE_LIBRARY = "libmtu_native.so"  # CMake names a module so on macOS too
    HANG_UP = signal.SIGHUP

    def linked_library(extension: str, name: str, version: int) -> ctypes.CDLL:
        return ctypes.CDLL(extension)  # a symbol is also sought in what it links to

    def sync(path: Path) -> None:
        """Make a file, or the names in a folder, outlast a power cut."""
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        except OSError as error:
            if error.errno != errno.EINVAL:  # some file systems cannot do it for a folder
                raise
        finally:
            os.close(descriptor)

    def replace(source: Path, target: Path) -> None:
        source.replace(target)

    def open_lock(path: Path) -> int:
        return os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)

    def take_lock(lock: int) -> None:
        """Raises BlockingIOError if another has it."""
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def remove_lock(lock: int, path: Path) -> None:
        """And close it."""
        path.unlink(missing_ok=True)
        os.close(lock)

    def cache_home() -> Path:
        return Path.home() / ".cache"

    def make_private(folder: Path) -> None:
        """Raises OSError if it is too late for that."""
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
        """The locale decides."""

    def expand_wildcards(argument: str) -> list[str]:
        return [argument]


@contextmanager
def keeping_priority() -> Iterator[None]:
    """Takes real-time priority back from this thread and from those that start meanwhile.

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
