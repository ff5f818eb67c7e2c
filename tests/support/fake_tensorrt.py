"""A strict stand-in for TensorRT's runtime, whose step is ONNX Runtime.

What it does is what NVIDIA's API reference and build log say of the real classes. A broken rule is
an AssertionError. It refuses a plan only with words that test_tensorrt.py finds in the real
libraries, and knows nothing of embedded code, which is tested on TensorRT-RTX itself.
"""

import json
import tempfile
import types
from pathlib import Path

import numpy as np
import onnx

from mtu_export._graph import shape_at
from mtu_runtime import ModelError
from mtu_runtime._cuda.driver import Resources
from mtu_runtime._onnx.backend import open_session
from mtu_runtime._onnx.model import OnnxModel
from mtu_runtime._plan_building.builder import input_shapes, rewritten
from mtu_runtime._tensorrt.plan import CHANNELS_LAST_INPUTS, NO_PLUGIN, plan_name

MAGIC = b"ftrt stand-in"  # it begins as a real plan does
REFUSALS = {
    "version": "The engine plan file is not compatible with this version of TensorRT",
    "gpu": "The engine plan file is generated on an incompatible device",
    "plugin": "Cannot find plugin: ",
    "host memory": "Failed to allocate host memory for creating an engine",
    "memory": "OutOfMemory",
    "damage": "Trying to load an engine created with incompatible serialization version",
}
# The members that only TensorRT-RTX has.
RTX_ONLY = {"create_runtime_config", "is_stream_capturable"}


def fake_plan(content, sizes, *, use_plugin=True, graphs=True, **_):
    """What build_plan would make."""
    options = {} if use_plugin and graphs else {"use_plugin": use_plugin, "graphs": graphs}
    ranges = input_shapes(rewritten(content, **options), sizes)
    return b"\n".join([MAGIC, json.dumps([ranges, options]).encode(), content])


def fake_build(device, content, sizes, *, gpu, use_plugin, **options):
    """Takes the place of builder.build, which needs a context as this does."""
    if device.gpus:
        Resources(gpu).close()
    if device.trt.faults.get("build") or (use_plugin and device.trt.faults.get("build_plugin")):
        raise ModelError("TensorRT cannot build the plan (a fault). Use another TensorRT.")
    return fake_plan(content, sizes, use_plugin=use_plugin, **options)


def fake_module(real, device):
    """The real module, with its enumerations and plugin classes, but our Runtime."""
    module = types.SimpleNamespace(**vars(real))
    module.faults, module.rtx, module.compilations = {}, True, []
    module.Runtime = lambda logger: Runtime(module, device, logger)
    return module


class Runtime:
    engine_host_code_allowed = tempfile_control_flags = None

    def __init__(self, trt, device, logger):
        assert device.gpus and device.local.contexts
        self._trt, self._device, self.logger = trt, device, logger

    def deserialize_cuda_engine(self, content):
        fault = self._trt.faults.get("load") if content.startswith(MAGIC) else "damage"
        if fault:
            self.logger.log(self._trt.ILogger.Severity.ERROR, REFUSALS[fault])
            return None
        _, header, model = content.split(b"\n", 2)
        return ICudaEngine(self._trt, self._device, *json.loads(header), model)


class IRuntimeCache:
    def __init__(self):
        self._sizes = set()

    def serialize(self):
        return json.dumps(sorted(self._sizes)).encode()

    def deserialize(self, blob):
        self._sizes |= set(json.loads(blob))
        return True


class IRuntimeConfig:
    dynamic_shapes_kernel_specialization_strategy = None

    def __init__(self, trt):
        self.dynamic_shapes_kernel_specialization_strategy = (
            trt.DynamicShapesKernelSpecializationStrategy.LAZY
        )
        self._strategy, self._cache = trt.ExecutionContextAllocationStrategy.STATIC, IRuntimeCache()

    def create_runtime_cache(self):
        return IRuntimeCache()

    def set_runtime_cache(self, cache):
        self._cache = cache
        return True

    def set_execution_context_allocation_strategy(self, strategy):
        self._strategy = strategy


def as_the_cpu_runs(content):
    """With its layers fused, which round differently. An operator alone has none to fuse."""
    if not onnx.load_from_string(content).metadata_props:
        return content
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.onnx")
        path.write_bytes(content)
        return OnnxModel(path, native=True).content()


class ICudaEngine:
    def __init__(self, trt, device, ranges, options, content):
        # It has the rewritten model's inputs and outputs, but computes the original, so that its
        # results are the CPU's to the bit. test_rewriting.py holds the one to the other.
        model = rewritten(content, **options)
        self._trt, self._device, self._ranges = trt, device, ranges
        self._session = open_session(as_the_cpu_runs(content), native=True, threads=1)
        ends = (*self._session.get_inputs(), *self._session.get_outputs())
        self._channels = {end.name: end.shape[1] for end in ends if len(end.shape) > 1}
        self._values = {value.name: value for value in (*model.graph.input, *model.graph.output)}
        self.name = plan_name({entry.key: entry.value for entry in model.metadata_props})
        self.num_io_tensors = len(self._values)

    def get_tensor_name(self, index):
        return list(self._values)[index]

    def get_tensor_mode(self, name):
        return (
            self._trt.TensorIOMode.INPUT if name in self._ranges else self._trt.TensorIOMode.OUTPUT
        )

    def get_tensor_dtype(self, name):
        kinds = self._trt.DataType
        return {1: kinds.FLOAT, 6: kinds.INT32, 10: kinds.HALF}[
            self._values[name].type.tensor_type.elem_type
        ]

    def get_tensor_format(self, name):
        half = self.get_tensor_dtype(name) == self._trt.DataType.HALF
        turned = name in self._ranges and CHANNELS_LAST_INPUTS in self.name
        return self._trt.TensorFormat.HWC8 if half and not turned else self._trt.TensorFormat.LINEAR

    def get_tensor_shape(self, name):
        return [side.dim_value or -1 for side in self._values[name].type.tensor_type.shape.dim]

    def get_tensor_profile_shape(self, name, profile_index):
        return self._ranges[name]

    def create_runtime_config(self):
        assert self._trt.rtx
        return IRuntimeConfig(self._trt)

    def create_execution_context(self, how):
        config = how if isinstance(how, IRuntimeConfig) else IRuntimeConfig(self._trt)
        strategy = config._strategy if how is config else how
        assert strategy == self._trt.ExecutionContextAllocationStrategy.USER_MANAGED
        return IExecutionContext(self, config)


class IExecutionContext:
    def __init__(self, engine, config):
        self.engine, self._config = engine, config
        self._shapes, self._addresses, self._warm = {}, {}, False
        self._plain_steps, self._plain_steps_at_first_replay = 0, None

    def is_stream_capturable(self, stream):
        """It says so while it still runs its general kernels too."""
        assert self.engine._trt.rtx
        return True

    def set_input_shape(self, name, shape):
        least, _, most = self.engine._ranges[name]
        self._shapes[name] = tuple(shape)
        return all(low <= side <= high for low, side, high in zip(least, shape, most, strict=True))

    def get_tensor_shape(self, name):
        shape = tuple(shape_at(self.engine._values[name], self._size()))
        assert self._shapes.get(name, shape) == shape
        return shape

    def update_device_memory_size_for_shapes(self):
        dynamic = {name for name in self.engine._ranges if -1 in self.engine.get_tensor_shape(name)}
        assert dynamic <= self._shapes.keys(), "an input's shape is not set"
        return 4096

    def set_device_memory(self, memory, size):
        self._scratch = (memory, size)

    def set_tensor_address(self, name, memory):
        self._addresses[name] = memory
        assert memory % 256 == 0
        return True

    def execute_async_v3(self, stream_handle):
        engine, addresses = self.engine, dict(self._addresses)  # frozen, as in a captured graph
        queue = engine._device.queue(stream_handle)
        assert engine._device.local.contexts and addresses.keys() == engine._values.keys()
        outputs = [name for name in addresses if name not in engine._ranges]
        assert all(list(addresses.values()).count(addresses[name]) == 1 for name in outputs), (
            "aliased"
        )
        if queue.captured is not None:
            assert self._warm, "captured before any plain enqueue"
            assert self._specialised(), "the graph would freeze the general kernels"
            if engine._trt.faults.get("capture"):
                queue.captured.append(None)
                return False
        if engine._trt.faults.get("enqueue"):
            return False
        self._warm = True
        self._specialised()

        def step():
            engine._device.view(*self._scratch)
            feeds = {name: self._read(name, addresses[name]) for name in engine._ranges}
            for name, value in zip(outputs, engine._session.run(outputs, feeds), strict=True):
                self._write(name, addresses[name], value)

        in_graph, faults = queue.captured is not None, engine._trt.faults

        def step_unless_faulty():
            """A test makes a plan wrong by having the step left out."""
            self._plain_steps += not in_graph
            if in_graph and self._plain_steps_at_first_replay is None:
                self._plain_steps_at_first_replay = self._plain_steps
            wrong = (
                faults.get("wrong_graph" if in_graph else "wrong_plain")
                or (faults.get("wrong_plugin") and NO_PLUGIN not in engine.name)
                or (
                    faults.get("wrong_after_cut")
                    and in_graph
                    and self._plain_steps > self._plain_steps_at_first_replay
                )
            )
            if not wrong:
                step()

        queue.add(step_unless_faulty)
        return True

    def _size(self):
        if "frame_0" in self._shapes:
            return self._shapes["frame_0"][2:]
        return (
            self._shapes["detail"][1:3]
            if CHANNELS_LAST_INPUTS in self.engine.name
            else self._shapes["detail"][2:]
        )

    def _specialised(self):
        """Under EAGER, compiles what the cache lacks, and notes the wait."""
        trt, config, size = self.engine._trt, self._config, str(self._size())
        if not trt.rtx:
            return True
        if config.dynamic_shapes_kernel_specialization_strategy.name != "EAGER":
            return False
        if size not in config._cache._sizes:
            config._cache._sizes.add(size)
            trt.compilations.append(self._size())
        return True

    def _tensor(self, name, address):
        shape = self.get_tensor_shape(name)
        dtype = np.dtype(
            {"FLOAT": "f4", "HALF": "f2", "INT32": "i4"}[self.engine.get_tensor_dtype(name).name]
        )
        hwc8 = self.engine.get_tensor_format(name).name == "HWC8"
        stored = (1, *shape[2:], -(-shape[1] // 8) * 8) if hwc8 else shape
        memory = self.engine._device.view(address, int(np.prod(stored)) * dtype.itemsize)
        values = memory.view(dtype).reshape(stored)
        return values.transpose(0, 3, 1, 2) if dtype == np.float16 else values

    def _read(self, name, address):
        values, channels = self._tensor(name, address), self.engine._channels.get(name)
        return values[:, :channels].copy() if channels else values.copy()

    def _write(self, name, address, result):
        values = self._tensor(name, address)
        values[:, : result.shape[1]], values[:, result.shape[1] :] = result, 0
