"""Limiting the threads of a library that has one setting for the whole process."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

import cv2


@contextmanager
def threads_set(
    count: int | None, read: Callable[[], int], write: Callable[[int], None]
) -> Iterator[None]:
    before = read()
    write(count or before)
    try:
        yield
    finally:
        write(before)


def opencv_threads(count: int | None) -> AbstractContextManager[None]:
    return threads_set(count, cv2.getNumThreads, cv2.setNumThreads)
