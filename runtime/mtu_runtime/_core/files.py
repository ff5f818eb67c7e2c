"""Finding a model's files, and writing files so that nothing is lost."""

import errno
import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .errors import ModelError, MtuError
from .platform import replace, sync

PLAN_SUFFIXES = (".plan", ".engine", ".trt")
_LARGEST_MODEL = 2**31  # bytes, which is ONNX's own limit
_ADVICE_BY_ERRNO = {
    errno.ENOSPC: "The disk is full. Free some space, or write to another disk.",
    errno.EDQUOT: "Your share of the disk is full. Free some space, or write to another disk.",
    errno.EFBIG: "The disk, or a limit on this process, allows no larger file. Write elsewhere.",
    errno.EROFS: "Write to another disk.",
    errno.EIO: "Check the disk and its connection.",
    errno.ENOMEM: "Close other programs, or use smaller frames.",
    errno.EMFILE: "Raise the limit on open files.",
    errno.EPIPE: "Check the program that reads the output.",
}


def is_plan(path: Path) -> bool:
    return path.suffix.lower() in PLAN_SUFFIXES


def onnx_file_of(path: Path) -> Path:
    """The ONNX file that mtu-export writes beside a plan. Any other path is returned as it is."""
    return path.with_suffix(".onnx") if is_plan(path) else path


def require_model_file(path: Path, kind: str) -> None:
    """Refuse a model or checkpoint that is missing, a folder, unreadable or empty."""
    try:
        with path.open("rb") as file:
            empty = not file.read(1)
    except OSError as error:
        raise ModelError(
            f"Cannot open the {kind} '{path}': {error.strerror}. Check the path."
        ) from None
    if empty:
        raise ModelError(f"The {kind} '{path}' is empty. Copy or make it again.")


def require_loadable_model(path: Path) -> None:
    """Refuse an ONNX file or a plan that cannot be read, or that is too large to be one."""
    require_model_file(path, "model")
    if path.stat().st_size > _LARGEST_MODEL:
        raise ModelError(f"'{path}' is over 2 GB, so it is no model. Give a file from mtu-export.")


def advice_for(error: OSError, otherwise: str = "Check the path and its permissions.") -> str:
    """The remedy for an error of the system, as whole sentences."""
    return _ADVICE_BY_ERRNO.get(error.errno or 0, otherwise)


def write_error(path: Path, error: OSError) -> MtuError:
    advice = advice_for(error, "Choose a folder that exists and is writable.")
    return MtuError(f"Cannot write '{path}': {error.strerror or error}. {advice}")


@contextmanager
def replacing(path: Path, *, follow_link: bool = True) -> Iterator[Path]:
    """Yield a temporary file that becomes `path` only if the block succeeds.

    A file that is there passes on its mode and its owner. If `path` is a link, its target is
    replaced. Turn that off in a folder of our own, where a link can only have been planted.
    """
    target = Path(os.path.realpath(path)) if follow_link else path
    temporary = target.with_name(f".mtu-{secrets.token_hex(6)}.tmp")
    try:
        old = _status_of_file(target)
        if follow_link and old is None and os.path.lexists(target):
            raise MtuError(f"Cannot write '{path}', which is not a plain file. Give another name.")
        if old:  # the new content must never be more open than the old
            temporary.touch(0o600, exist_ok=False)
        yield temporary
        sync(temporary)
        if old:
            _pass_on_access(old, temporary)
        replace(temporary, target)
    except OSError as error:
        raise write_error(path, error) from None
    finally:
        if os.path.lexists(temporary):
            temporary.unlink()


def write_whole(path: Path, content: bytes, *, follow_link: bool = True) -> None:
    with replacing(path, follow_link=follow_link) as temporary:
        temporary.write_bytes(content)


def _status_of_file(path: Path) -> os.stat_result | None:
    """None unless `path` itself is a plain file."""
    with suppress(FileNotFoundError):
        if stat.S_ISREG((status := path.lstat()).st_mode):
            return status
    return None


def _pass_on_access(old: os.stat_result, path: Path) -> None:
    # Only root may give a file away, and a FAT disk has neither owners nor modes.
    if hasattr(os, "chown"):
        for owner in (-1, old.st_uid):
            with suppress(OSError):
                os.chown(path, owner, old.st_gid)
    with suppress(OSError):
        path.chmod(old.st_mode & 0o777)
