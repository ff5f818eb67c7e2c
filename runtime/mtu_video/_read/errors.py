"""The two ways in which reading an input can fail."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager

from mtu_runtime import MtuError

# FFmpeg's demuxers also use these numbers for data that they cannot follow.
_AMBIGUOUS = {
    *(errno.EIO, errno.EPERM, errno.EINVAL, errno.ENOSYS, errno.EAGAIN, errno.ERANGE),
    *(errno.EDOM, errno.EPIPE, errno.EOVERFLOW, errno.ENOTSUP, errno.EILSEQ, errno.ENOMEM),
}


class InputError(MtuError):
    """The input itself cannot be taken further, so a second try would end the same way."""


class ReadError(MtuError):
    """The system failed to read the input. A second try may succeed."""


def read_error(name: object, reason: object) -> ReadError:
    return ReadError(f"Cannot read '{name}': {reason}. Check its disk, card or share.")


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Turn an OSError into a ReadError that names the input."""
    try:
        yield
    except OSError as error:
        raise read_error(name, error.strerror or error) from None


def is_of_the_system(number: int | None) -> bool:
    """Whether FFmpeg can only have had this error number from the operating system."""
    return number in errno.errorcode and number not in _AMBIGUOUS
