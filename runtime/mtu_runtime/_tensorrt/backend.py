"""TensorRT plans as a back end."""

import weakref
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

from .._cuda.device_frames import device_samples
from .._cuda.driver import Resources
from .._native.conversion import Conversion
from .._native.frames import FrameForm
from .._native.library import check, library
from .._native.model_format import CELL, FRAME_INPUTS, ModelInfo
from .._native.samples import Samples, host_samples, is_on_gpu
from .library import tensorrt_name
from .plan import NO_CUDA_GRAPHS, NO_PLUGIN, Plan
from .stream import GpuStream


class GpuBackend(ABC):
    """What a given plan shares with plans that are built as they are needed."""

    device = "tensorrt"

    def __init__(self, info: ModelInfo, gpu: int) -> None:
        self.info, self._gpu = info, gpu
        self.gpu: int | None = gpu
        self.description = f"{tensorrt_name()}, GPU {gpu}"
        self.computes_in_fp16 = info.precision == "fp16"  # the network is strongly typed
        self.graphs = True  # whether to use CUDA graphs; mtu-check tries both ways

    @property
    @abstractmethod
    def graphs_captured(self) -> int:
        """How many CUDA graphs its streams have captured, closed streams included."""

    @property
    @abstractmethod
    def has_plugin(self) -> bool:
        """False if the matching runs as standard operators."""

    def describe(self, array: Any, cuda_stream: int | None) -> Samples:
        if not is_on_gpu(array):
            return host_samples(array)
        with Resources(self._gpu) as resources, resources.current():
            return device_samples(array, cuda_stream, self._gpu)


class PlanBackend(GpuBackend):
    def __init__(
        self, path: Path, *, gpu: int, allow_host_code: bool, content: bytes | None = None
    ) -> None:
        """With `content`, the path only names the plan in messages."""
        content = path.read_bytes() if content is None else content
        self._plan = Plan(content, path, gpu=gpu, allow_host_code=allow_host_code)
        self._streams: weakref.WeakSet[GpuStream] = weakref.WeakSet()
        try:
            info = ModelInfo.from_metadata(self._plan.metadata, path)
        except BaseException:
            self.close()
            raise
        super().__init__(info, gpu)
        self.graphs_work = NO_CUDA_GRAPHS not in self._plan.metadata

    @property
    def in_use(self) -> bool:
        return any(stream.is_open for stream in self._streams)

    @property
    def graphs_captured(self) -> int:
        return self._plan.graphs_captured

    @property
    def has_plugin(self) -> bool:
        return NO_PLUGIN not in self._plan.metadata

    def size_range(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The least and the greatest height and width."""
        least, most = self._plan.shape_range(FRAME_INPUTS[0])
        return least[2:], most[2:]

    def open(self, form: FrameForm) -> GpuStream:
        least, most = self.size_range()
        conversion = Conversion(form, overlapping=True)
        check(library().mtu_check_plan_size(conversion.raw, *least, *most))
        shapes = {}
        for name in self._plan.inputs:
            largest = self._plan.shape_range(name)[1]
            scale = 1 if largest[2:] == most else CELL
            shapes[name] = (*largest[:2], *(side // scale for side in form.padded))[: len(largest)]
        graphs = self.graphs and self.graphs_work
        stream = GpuStream(self._plan, form, shapes, self.info.state_pairs, graphs=graphs)
        self._streams.add(stream)
        return stream

    def gpu_memory(self) -> int:
        return sum(stream.resources.bytes for stream in self._streams)

    def close(self) -> None:
        for stream in list(self._streams):  # an execution context must not outlive its engine
            stream.close()
        self._plan.close()
