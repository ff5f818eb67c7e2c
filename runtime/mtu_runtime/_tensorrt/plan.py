"""A deserialised plan, and an execution context at one size."""

import hashlib
import math
import os
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np

from .._core.cache import CacheFile
from .._core.errors import DeviceError, ModelError, MtuError
from .._cuda.driver import Resources, call, gpu_identity
from .._cuda.faults import MachineError
from .._native.library import error_of, library
from .library import is_rtx, logger, take_errors, tensorrt, tensorrt_name
from .plugin import register_plugins
from .requirements import require_gpu
from .specialising import Specialiser

# In a plan with this key, each FP16 input is declared as H×W×C. See channels_last.py.
CHANNELS_LAST_INPUTS = "mtu.channels_last_inputs"
NO_CUDA_GRAPHS = "mtu.no_cuda_graphs"  # a plan with this key failed its test with them
NO_PLUGIN = "mtu.no_plugin"
TO_LAST, TO_FIRST = (0, 2, 3, 1), (0, 3, 1, 2)

_NUMPY_TYPES = {"FLOAT": np.float32, "HALF": np.float16, "INT32": np.int32}
_CHANNEL_GROUP = 8  # of the HWC8 format


def plan_name(metadata: dict[str, str]) -> str:
    """The metadata as a network's name, which is the only place for it in a bare plan."""
    return "\n".join(f"{key}={value}" for key, value in metadata.items())


def padded_count(channels: int) -> int:
    return channels + -channels % _CHANNEL_GROUP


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
        return batch, height, width, padded_count(channels)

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
        return stored.transpose(TO_FIRST)[:, : self.shape[1]] if self.channels_last else stored


class Plan:
    def __init__(self, content: bytes, path: Path, *, gpu: int, allow_host_code: bool) -> None:
        """`path` only names the plan in messages."""
        require_gpu(gpu)
        self.gpu, self.resources, self.graphs_captured = gpu, Resources(gpu), 0
        held = self._held = _hold(self.resources)  # the runtime, the engine, the specialiser
        self.close = weakref.finalize(self, self.resources.close)
        try:
            with self.resources.current():
                take_errors()
                held.append(_runtime(allow_host_code))
                held.append(held[0].deserialize_cuda_engine(content))
                if self.engine is None:
                    raise _refusal(path, allow_host_code)
                self._read_interface()
                held.append(self._make_specialiser(content) if is_rtx() else None)
        except BaseException:
            self.close()
            raise

    @property
    def engine(self) -> Any:
        return self._held[1]

    @property
    def specialiser(self) -> Specialiser | None:
        return cast(Specialiser | None, self._held[2])

    def _read_interface(self) -> None:
        engine, is_input = self.engine, tensorrt().TensorIOMode.INPUT
        names = [engine.get_tensor_name(i) for i in range(engine.num_io_tensors)]
        self.inputs = [name for name in names if engine.get_tensor_mode(name) == is_input]
        self.outputs = [name for name in names if name not in self.inputs]
        self.metadata = dict(line.partition("=")[::2] for line in engine.name.splitlines())
        halves = {n for n in self.inputs if engine.get_tensor_dtype(n) == tensorrt().DataType.HALF}
        self.turned = halves if CHANNELS_LAST_INPUTS in self.metadata else set()

    def _make_specialiser(self, content: bytes) -> Specialiser:
        key = (hashlib.sha256(content).digest(), gpu_identity(self.gpu), tensorrt_name())
        one_size = all(least == most for least, most in map(self.shape_range, self.inputs))
        return Specialiser(self.engine, CacheFile("kernels", *key), one_size=one_size)

    def shape_range(self, name: str) -> tuple[tuple[int, ...], tuple[int, ...]]:
        least = most = tuple(self.engine.get_tensor_shape(name))
        if -1 in least:
            least, _, most = self.engine.get_tensor_profile_shape(name, 0)
        return self.turn(name, least, TO_FIRST), self.turn(name, most, TO_FIRST)

    def turn(self, name: str, shape: Sequence[int], order: Sequence[int]) -> tuple[int, ...]:
        """Convert between our callers' C×H×W and the H×W×C that a plan may declare for an input."""
        return tuple(shape[axis] for axis in order) if name in self.turned else tuple(shape)


class Execution:
    """An execution context for one size. Make it and use it while `resources` is current."""

    def __init__(
        self, plan: Plan, resources: Resources, shapes: dict[str, tuple[int, ...]]
    ) -> None:
        trt, engine = tensorrt(), plan.engine
        held = self._held = _hold(resources)  # any runtime config, then the context
        self.plan, self._size = plan, tuple(shapes.items())
        self._specialised = True  # see Note [Specialising]
        if plan.specialiser:
            resources.on_close(plan.specialiser.leave)
            config, self._specialised = plan.specialiser.admit(self._size)
            held.append(config)
        how = held[0] if held else trt.ExecutionContextAllocationStrategy.USER_MANAGED
        held.append(engine.create_execution_context(how))
        if self._context is None or not all(
            self._context.set_input_shape(name, plan.turn(name, shapes[name], TO_LAST))
            for name in plan.inputs
        ):
            raise _failure()
        size = self._context.update_device_memory_size_for_shapes()
        self._context.set_device_memory(resources.memory(size), size)
        self.tensors = {
            name: Tensor(
                plan.turn(name, self._context.get_tensor_shape(name), TO_FIRST),
                np.dtype(_NUMPY_TYPES[engine.get_tensor_dtype(name).name]),
                name in plan.turned or engine.get_tensor_format(name) == trt.TensorFormat.HWC8,
            )
            for name in (*plan.inputs, *plan.outputs)
        }

    @property
    def _context(self) -> Any:
        return self._held[-1]

    def specialise(self, trial: Callable[[], None]) -> None:
        """If kernels are to be compiled for this size, have `trial` enqueue once and wait."""
        specialiser = self.plan.specialiser
        if specialiser and self._specialised and not specialiser.is_compiled(self._size):
            trial()
            specialiser.keep(self._size)

    def can_capture(self, stream: int) -> bool:
        if not self.plan.specialiser:
            return True
        return self._specialised and bool(self._context.is_stream_capturable(stream))

    def enqueue(self, addresses: dict[str, int], stream: int) -> None:
        context = self._context
        bound = all(
            context.set_tensor_address(name, address) for name, address in addresses.items()
        )
        if not (bound and context.execute_async_v3(stream)):
            raise _failure()


def run_once(content: bytes, inputs: dict[str, np.ndarray], *, gpu: int) -> list[np.ndarray]:
    """Run a plan of one operator, for mtu-check."""
    plan = Plan(content, Path("operator.plan"), gpu=gpu, allow_host_code=True)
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


def _hold(resources: Resources) -> list[Any]:
    """A list whose TensorRT objects are destroyed, newest first, as `resources` closes."""
    held: list[Any] = []

    def release() -> None:
        while held:
            held.pop()

    resources.on_close(release)
    return held


def _runtime(allow_host_code: bool) -> Any:
    runtime = tensorrt().Runtime(logger())
    register_plugins()
    runtime.engine_host_code_allowed = allow_host_code
    if not allow_host_code:
        # The flag above stops only an embedded runtime. An embedded plugin is loaded regardless,
        # unless TensorRT may make no file to load it from.
        runtime.tempfile_control_flags = 0
    return runtime


def _failure() -> DeviceError:
    errors = take_errors().encode()
    kind = MachineError if library().mtu_tells_of_no_memory(errors) else DeviceError
    return kind(str(error_of(library().mtu_refuse_step(errors))))


def _refusal(path: Path, allow_host_code: bool) -> MtuError:
    """Why a plan did not load, by the rules in runtime/cpp/common/model/plan_rules.h."""
    errors = take_errors().encode()
    error = error_of(library().mtu_refuse_plan(os.fsencode(path), errors, bool(allow_host_code)))
    return error if isinstance(error, ModelError) else MachineError(str(error))
