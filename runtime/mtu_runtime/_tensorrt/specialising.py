"""TensorRT-RTX compiles a plan's kernels where it runs. tensorrt_execution.cpp is the C++ twin.

Note [Specialising]
By default it starts a new size on general kernels, and swaps in specialised ones at a time that it
does not tell, so a CUDA graph could freeze the slow ones. A stream therefore waits for them as it
opens, and only then captures. But one thread may serve many videos, as in Triton, and they would
all wait. So a new size that opens beside other streams takes the default way, with no graphs.
"""

import threading
from collections.abc import Hashable
from typing import Any

from .._core.cache import CacheFile
from .library import take_errors, tensorrt


class Specialiser:
    """One plan's runtime cache. It must outlive the plan's contexts."""

    def __init__(self, engine: Any, stored: CacheFile, *, one_size: bool) -> None:
        self._engine, self._stored, self._one_size = engine, stored, one_size
        self._cache = engine.create_runtime_config().create_runtime_cache()
        self._saved = stored.read()
        if self._saved and not self._cache.deserialize(self._saved):
            take_errors()  # the saved kernels are from another driver, and will be replaced
        self._compiled: set[Hashable] = set()
        self._streams = 0
        self._lock = threading.Lock()

    def admit(self, size: Hashable) -> tuple[Any, bool]:
        """The IRuntimeConfig of a new stream, and whether it specialises before it runs."""
        with self._lock:
            eager = self._one_size or size in self._compiled or not self._streams
            self._streams += 1
        trt, config = tensorrt(), self._engine.create_runtime_config()
        strategies = trt.DynamicShapesKernelSpecializationStrategy
        config.dynamic_shapes_kernel_specialization_strategy = (
            strategies.EAGER if eager else strategies.LAZY
        )
        config.set_execution_context_allocation_strategy(
            trt.ExecutionContextAllocationStrategy.USER_MANAGED
        )
        config.set_runtime_cache(self._cache)
        return config, eager

    def leave(self) -> None:
        with self._lock:
            self._streams -= 1

    def is_compiled(self, size: Hashable) -> bool:
        return size in self._compiled

    def keep(self, size: Hashable) -> None:
        """Save the compiled kernels. Call it once an eager stream has run at this size."""
        with self._lock:
            self._compiled.add(size)
            serialised = self._cache.serialize()
            if serialised is not None and (content := bytes(serialised)) != self._saved:
                self._stored.write(content)
                self._saved = content
