"""A deserialised plan, and an execution context at one size."""

import math
import re
import weakref
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import DeviceError, ModelError, MtuError
from .driver import Resources, call, out_of_memory, require_gpu
from .library import logger, take_errors, tensorrt
from .plugin import register_plugins

_NUMPY_TYPES = {"FLOAT": np.float32, "HALF": np.float16, "INT32": np.int32}
_CHANNEL_GROUP = 8  # of the HWC8 format
_OUT_OF_MEMORY = re.compile(r"out ?of ?memory", re.IGNORECASE)


def plan_name(metadata: dict[str, str]) -> str:
    """A bare plan has no room for metadata but its network's name."""
    return "\n".join(f"{key}={value}" for key, value in metadata.items())


@dataclass(frozen=True)
class Tensor:
    shape: tuple[int, ...]
    dtype: np.dtype
    channels_last: bool

    @property
    def stored_shape(self) -> tuple[int, ...]:
        if not self.channels_last:
            return self.shape
        batch, channels, height, width = self.shape
        return batch, height, width, channels + -channels % _CHANNEL_GROUP

    @property
    def bytes(self) -> int:
        return math.prod(self.stored_shape) * self.dtype.itemsize

    def upload(self, values: np.ndarray, address: int, stream: int) -> None:
        stored = np.zeros(self.stored_shape, self.dtype)
        self._logical(stored)[...] = values
        call("cuMemcpyHtoDAsync", address, stored.ctypes.data, self.bytes, stream)
        call("cuStreamSynchronize", stream)

    def download(self, address: int, stream: int) -> np.ndarray:
        stored = np.empty(self.stored_shape, self.dtype)
        call("cuMemcpyDtoHAsync", stored.ctypes.data, address, self.bytes, stream)
        call("cuStreamSynchronize", stream)
        return self._logical(stored)

    def _logical(self, stored: np.ndarray) -> np.ndarray:
        return stored.transpose(0, 3, 1, 2)[:, : self.shape[1]] if self.channels_last else stored


class Plan:
    def __init__(self, path: Path, *, gpu: int, allow_host_code: bool) -> None:
        trt = tensorrt()
        require_gpu(gpu)
        self.gpu, self.resources = gpu, Resources(gpu)
        held: list[Any] = []  # the runtime, then the engine, which must go first
        self._held = held
        self.resources.on_close(lambda: [held.pop() for _ in range(len(held))].clear())
        self.close = weakref.finalize(self, self.resources.close)
        try:
            with self.resources.current():
                take_errors()
                held.append(trt.Runtime(logger()))
                register_plugins()
                held[0].engine_host_code_allowed = allow_host_code
                held.append(held[0].deserialize_cuda_engine(path.read_bytes()))
                if self.engine is None:
                    raise _refusal(path, take_errors(), allow_host_code)
        except BaseException:
            self.close()
            raise
        names = [self.engine.get_tensor_name(i) for i in range(self.engine.num_io_tensors)]
        self.inputs = [n for n in names if self.engine.get_tensor_mode(n) == trt.TensorIOMode.INPUT]
        self.outputs = [name for name in names if name not in self.inputs]
        self.metadata = dict(line.partition("=")[::2] for line in self.engine.name.splitlines())

    @property
    def engine(self) -> Any:
        return self._held[1]

    def shape_range(self, name: str) -> tuple[tuple[int, ...], tuple[int, ...]]:
        shape = tuple(self.engine.get_tensor_shape(name))
        if -1 not in shape:
            return shape, shape
        least, _, most = self.engine.get_tensor_profile_shape(name, 0)
        return tuple(least), tuple(most)


class Execution:
    """Made, and used, while `resources` is current. Its memory fits these shapes and no larger."""

    def __init__(
        self, plan: Plan, resources: Resources, shapes: dict[str, tuple[int, ...]]
    ) -> None:
        trt, engine = tensorrt(), plan.engine
        held = self._held = [
            engine.create_execution_context(trt.ExecutionContextAllocationStrategy.USER_MANAGED)
        ]
        resources.on_close(held.clear)
        if held[0] is None or not all(
            held[0].set_input_shape(name, shapes[name]) for name in plan.inputs
        ):
            raise _failure()
        size = held[0].update_device_memory_size_for_shapes()
        held[0].set_device_memory(resources.memory(size), size)
        self.tensors = {
            name: Tensor(
                tuple(held[0].get_tensor_shape(name)),
                np.dtype(_NUMPY_TYPES[engine.get_tensor_dtype(name).name]),
                engine.get_tensor_format(name) == trt.TensorFormat.HWC8,
            )
            for name in (*plan.inputs, *plan.outputs)
        }

    def can_capture(self, stream: int) -> bool:
        """TensorRT-RTX cannot while it still compiles kernels for a new size."""
        ask = getattr(self._held[0], "is_stream_capturable", None)
        return ask is None or bool(ask(stream))

    def enqueue(self, addresses: dict[str, int], stream: int) -> None:
        context = self._held[0]
        bound = all(
            context.set_tensor_address(name, address) for name, address in addresses.items()
        )
        if not (bound and context.execute_async_v3(stream)):
            raise _failure()


def run_once(path: Path, inputs: dict[str, np.ndarray], *, gpu: int) -> list[np.ndarray]:
    plan = Plan(path, gpu=gpu, allow_host_code=True)
    with plan.resources, Resources(gpu) as resources, resources.current():
        execution = Execution(
            plan, resources, {name: value.shape for name, value in inputs.items()}
        )
        stream, tensors = resources.stream(), execution.tensors
        addresses = {name: resources.memory(tensor.bytes) for name, tensor in tensors.items()}
        for name, value in inputs.items():
            tensors[name].upload(value, addresses[name], stream)
        execution.enqueue(addresses, stream)
        return [tensors[name].download(addresses[name], stream) for name in plan.outputs]


def _failure() -> DeviceError:
    reason = take_errors()
    if _OUT_OF_MEMORY.search(reason):
        return out_of_memory()
    return DeviceError(f"TensorRT failed ({reason}). Check the GPU, and the plan with mtu-check.")


def _refusal(path: Path, reason: str, allow_host_code: bool) -> MtuError:
    if _OUT_OF_MEMORY.search(reason):
        return out_of_memory()
    if not allow_host_code and re.search(r"host ?(executable )?code", reason, re.IGNORECASE):
        return ModelError(
            f"'{path}' embeds a plugin, whose code would run as it loads. Pass "
            "allow_host_code=True "
            "if you trust the file, or build your own with mtu-export."
        )
    if "plugin" in reason.lower():
        return ModelError(
            f"'{path}' needs a plugin that is missing or does not load here. Build it again with "
            f"this release's mtu-export. TensorRT says: {reason}"
        )
    return ModelError(
        f"'{path}' is damaged, or is from another TensorRT version or GPU. Build it again on this "
        f"machine with mtu-export. TensorRT says: {reason}"
    )
