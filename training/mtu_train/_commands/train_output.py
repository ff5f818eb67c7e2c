"""The files that a training run writes."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from mtu_export.internal import checkpoint_file
from mtu_runtime import MtuError


@contextmanager
def claimed_output(output: Path, overwrite: bool, *checkpoints: Path | None) -> Iterator[Path]:
    """Keeps other runs away from the output, and gives the path of its .resume file.

    An output that cannot be written is refused now, rather than at the first save.
    """
    if output.is_dir() or not output.parent.is_dir():
        raise MtuError(f"Cannot write '{output}'. Give -o a file name in a folder that exists.")
    resume_path = output.with_name(output.name + ".resume")
    target = output.resolve()  # Two names that lead to one file must share a lock.
    lock = FileLock(target.with_name(f".{target.name}.lock"), timeout=0)
    try:
        tempfile.TemporaryFile(dir=output.parent).close()
        if resume_path.is_dir():  # This raises if the name is too long.
            raise MtuError(f"'{resume_path}' is a folder. Choose another -o.")
        lock.acquire()
    except Timeout:
        raise MtuError(
            f"Another mtu-train is writing '{output}'. Wait for it, or choose another -o."
        ) from None
    except OSError as error:
        raise MtuError(f"Cannot write '{output}': {error.strerror}. Choose another -o.") from None
    try:
        for read in map(checkpoint_file, filter(None, checkpoints)):
            if output.exists() and read.exists() and output.samefile(read):
                raise MtuError(
                    f"'{output}' is a checkpoint that this run reads. Choose another -o."
                )
        if output.exists() and not (overwrite or resume_path.exists()):
            raise MtuError(f"'{output}' exists. Choose another -o, or pass --overwrite.")
        yield resume_path
    finally:
        lock.release()
