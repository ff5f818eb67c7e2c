"""Plans, build timings and compiled kernels, kept between runs.

They are code that this process will run, so the folder must be the user's alone. Whatever goes
wrong with it costs only time: a file that cannot be read whole is made again.
"""

import hashlib
import os
import stat
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from .console import notice
from .errors import MtuError
from .files import write_whole
from .platform import cache_home, make_private

MOST_BYTES = 2**30
_HEADER = b"mtu-cache 1\n"  # then the SHA-256 of the rest
_DIGEST_BYTES = 32
_PATIENCE = 2  # seconds of waiting before we say so


class CacheFile:
    """One file of the cache. `key` is all that its content depends on, and `kind` is its suffix."""

    def __init__(self, kind: str, *key: object) -> None:
        self._name = f"{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}.{kind}"
        self._folder = _private_folder()

    @property
    def path(self) -> Path | None:
        """None where there is no cache."""
        return self._folder / self._name if self._folder else None

    def read(self) -> bytes | None:
        if self._folder is None:
            return None
        try:
            stored = (self._folder / self._name).read_bytes()
        except OSError:
            return None
        content = stored[len(_HEADER) + _DIGEST_BYTES :]
        if stored != self._sealed(content):
            return None
        with suppress(OSError):
            os.utime(self._folder / self._name)  # trimming deletes the least recently used
        return content

    def write(self, content: bytes) -> None:
        if self._folder is None:
            return
        try:
            _trim(self._folder, MOST_BYTES - len(content))
            write_whole(self._folder / self._name, self._sealed(content), follow_link=False)
        except (OSError, MtuError) as error:
            warnings.warn(f"The next run will start slowly too. {error}", stacklevel=1)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other threads and processes from making this file. A lock ends with its process."""
        from filelock import FileLock, Timeout

        with ExitStack() as stack:
            # All files share sixteen lock files, which then need no tidying. Without a lock, two
            # makers only repeat each other's work.
            if self._folder:
                with suppress(OSError, NotImplementedError):
                    lock = FileLock(self._folder / f"{self._name[0]}.lock")
                    try:
                        stack.enter_context(lock.acquire(timeout=_PATIENCE))
                    except Timeout:
                        notice("Waiting for another process to build its plan.")
                        stack.enter_context(lock)
            yield

    def _sealed(self, content: bytes) -> bytes:
        return _HEADER + hashlib.sha256(self._name.encode() + content).digest() + content


def _private_folder() -> Path | None:
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or cache_home()) / "mtu-deblur"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        make_private(folder)
    except (OSError, RuntimeError) as error:  # RuntimeError means that the user has no home
        warnings.warn(
            f"Plans and kernels are not cached ({error}). Set XDG_CACHE_HOME to a folder of your "
            "own.",
            stacklevel=1,
        )
        return None
    return folder


def _trim(folder: Path, limit: int) -> None:
    files = []
    for path in folder.iterdir():
        with suppress(FileNotFoundError):  # another process may be trimming too
            if path.suffix != ".lock" and stat.S_ISREG((found := path.lstat()).st_mode):
                files.append((found.st_mtime, found.st_size, path))
    for _, size, path in sorted(files, reverse=True):
        limit -= size
        if limit < 0:
            path.unlink(missing_ok=True)
