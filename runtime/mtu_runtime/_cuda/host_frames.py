"""Copying a host's frames into pinned memory, and out of it.

A result is never the pinned buffer itself. A caller's own asynchronous upload from it, as PyTorch's
`non_blocking` makes, could still be reading when the buffer is next written.
"""

import ctypes
import weakref
from collections import deque
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from .._native.library import usable_cores

_BYTES_FOR_EACH_THREAD = 2**22  # a smaller share is copied before another thread has woken
_MOST_THREADS = 4  # more would only wait for the memory
_MOST_SPARES = 4


class FrameCopier:
    """Copies frames of one size, on several threads where they are large."""

    def __init__(self, frame_bytes: int) -> None:
        self._bytes = frame_bytes
        cores = usable_cores()
        self._threads = max(min(frame_bytes // _BYTES_FOR_EACH_THREAD, cores, _MOST_THREADS), 1)
        self._helpers = ThreadPoolExecutor(_MOST_THREADS - 1, "mtu-copy")  # they start when needed
        self._spares: deque[np.ndarray] = deque(maxlen=_MOST_SPARES)

    def copy(self, target: np.ndarray, source: np.ndarray) -> None:
        if self._threads == 1:
            return np.copyto(target, source)
        targets, sources = (np.array_split(frame, self._threads) for frame in (target, source))
        others = self._helpers.map(np.copyto, targets[1:], sources[1:])
        np.copyto(targets[0], sources[0])
        list(others)

    def copy_of(self, source: np.ndarray) -> np.ndarray:
        """A frame for the caller to keep. Its memory is used again once nothing refers to it.

        The system would have to clear and map new memory, which can take longer than the copy.
        """
        memory = self._spares.pop() if self._spares else np.empty(self._bytes, np.uint8)
        # Every view of the frame keeps this object alive, where NumPy would skip over an array.
        lease = (ctypes.c_char * self._bytes).from_buffer(memory.data)
        weakref.finalize(lease, self._spares.append, memory).atexit = False
        frame = np.frombuffer(memoryview(lease), source.dtype).reshape(source.shape)
        self.copy(frame, source)
        return frame

    def close(self) -> None:
        self._helpers.shutdown(wait=False)
        self._spares.clear()
