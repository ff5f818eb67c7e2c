"""Launching the model's step, as a CUDA graph where that works."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.errors import DeviceError
from .._cuda.driver import Resources, call, cuda, record
from .._native.backend import SLOTS
from .._native.model_format import FIRST, FRAME_INPUTS
from .plan import Execution


class Steps:
    """The frame slots and two copies of the state, which swap roles at each step."""

    def __init__(
        self,
        execution: Execution,
        resources: Resources,
        pairs: dict[str, str],
        stream: int,
        *,
        graphs: bool,
    ) -> None:
        self._execution, self._resources = execution, resources
        self._pairs, self._stream = pairs, stream
        tensors, sizes = execution.tensors, {}

        def blank(name: str) -> int:
            address = resources.memory(tensors[name].bytes)
            sizes[address] = tensors[name].bytes
            return address

        self.slots = [blank(FRAME_INPUTS[0]) for _ in range(SLOTS)]
        outputs = tensors.keys() - {*FRAME_INPUTS, FIRST, *pairs}
        self._outputs = [{name: blank(name) for name in sorted(outputs)} for _ in range(2)]
        self._flags = [blank(FIRST), blank(FIRST)]
        # The clearing comes last, since a failed allocation would free memory with work queued.
        for address, size in sizes.items():
            call("cuMemsetD8Async", address, 0, size, stream)
        tensors[FIRST].upload(np.ones(1), self._flags[True], stream)
        self.outputs = self._outputs[0]  # of the last step
        self._graphs: dict[tuple[int, ...], Any] = {}
        self._capturing = graphs
        execution.specialise(self._try_blank_frames)

    def launch(self, window: Sequence[int], *, first: bool) -> None:
        turn = window[len(window) // 2] % 2
        self.outputs, previous = self._outputs[turn], self._outputs[1 - turn]
        addresses = {
            name: self.slots[slot] for name, slot in zip(FRAME_INPUTS, window, strict=True)
        }
        addresses |= {name: previous[source] for name, source in self._pairs.items()}
        addresses |= {FIRST: self._flags[first], **self.outputs}
        # A graph freezes its addresses, so each turn of the slots has its own. The clamped windows
        # at a shot's ends run plainly, which also gives TensorRT its enqueue before any capture.
        steady = len(set(window)) == len(window) and not first
        graph = self._graph(tuple(window), addresses) if steady else None
        if graph is None:
            self._execution.enqueue(addresses, self._stream)
        else:
            call("cuGraphLaunch", graph, self._stream)

    def _try_blank_frames(self) -> None:
        """Run one step. It leaves a state behind, which a clip's first step ignores."""
        self.launch([0] * len(FRAME_INPUTS), first=True)
        done = self._resources.event()
        record(done, self._stream)
        call("cuEventSynchronize", done)

    def _graph(self, window: tuple[int, ...], addresses: dict[str, int]) -> Any:
        wanted = self._capturing and window not in self._graphs
        if wanted and self._execution.can_capture(self._stream):
            try:
                self._graphs[window] = self._capture(addresses)
                self._execution.plan.graphs_captured += 1
            except DeviceError:
                self._capturing = False
        return self._graphs.get(window)

    def _capture(self, addresses: dict[str, int]) -> Any:
        mode = cuda().CUstreamCaptureMode.CU_STREAM_CAPTURE_MODE_THREAD_LOCAL
        call("cuStreamBeginCapture", self._stream, mode)
        try:
            self._execution.enqueue(addresses, self._stream)
        finally:
            graph = self._resources.own(call("cuStreamEndCapture", self._stream), "cuGraphDestroy")
        return self._resources.own(call("cuGraphInstantiate", graph, 0), "cuGraphExecDestroy")
