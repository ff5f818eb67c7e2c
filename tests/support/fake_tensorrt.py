"""A strict stand-in for TensorRT's runtime, whose step is ONNX Runtime."""

import json
import types

import numpy as np
import onnx

from mtu_export._graph import shape_at
from mtu_runtime._onnx_backend import open_session
from mtu_runtime._tensorrt.plan import plan_name

MAGIC = b"stand-in"


def fake_plan(model, sizes, **_):
    """What build_plan would make."""
    ranges = {
        value.name: [shape_at(value, size) for size in vars(sizes).values()]
        for value in model.graph.input
    }
    return b"\n".join([MAGIC, json.dumps(ranges).encode(), model.SerializeToString()])


def fake_module(real, device):
    """The real module, with its enumerations and plugin classes, but our Runtime."""
    module = types.SimpleNamespace(**vars(real))
    module.faults = {}
    module.Runtime = lambda logger: Runtime(module, device, logger)
    return module


class Runtime:
    def __init__(self, trt, device, logger):
        assert device.gpus and device.local.contexts
        self._trt, self._device, self.logger = trt, device, logger
        self.engine_host_code_allowed = False

    def deserialize_cuda_engine(self, content):
        fault = self._trt.faults.get("load")
        if self._trt.faults.get("embedded") and not self.engine_host_code_allowed:
            fault = "Cannot deserialize engine with host code: use setEngineHostCodeAllowed"
        if fault or not content.startswith(MAGIC):
            self.logger.log(self._trt.ILogger.Severity.ERROR, fault or "Magic tag does not match")
            return None
        _, ranges, model = content.split(b"\n", 2)
        return ICudaEngine(self._trt, self._device, json.loads(ranges), model)


class ICudaEngine:
    def __init__(self, trt, device, ranges, content):
        model = onnx.load_from_string(content)
        self._trt, self._device, self._ranges = trt, device, ranges
        self._session = open_session(content, native=True, threads=1)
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
        return self._trt.TensorFormat.HWC8 if half else self._trt.TensorFormat.LINEAR

    def get_tensor_shape(self, name):
        return [side.dim_value or -1 for side in self._values[name].type.tensor_type.shape.dim]

    def get_tensor_profile_shape(self, name, profile_index):
        return self._ranges[name]

    def create_execution_context(self, strategy):
        assert strategy == self._trt.ExecutionContextAllocationStrategy.USER_MANAGED
        return IExecutionContext(self)


class IExecutionContext:
    def __init__(self, engine):
        self.engine, self._shapes, self._addresses, self._warm = engine, {}, {}, False

    def set_input_shape(self, name, shape):
        least, _, most = self.engine._ranges[name]
        self._shapes[name] = tuple(shape)
        return all(low <= side <= high for low, side, high in zip(least, shape, most, strict=True))

    def get_tensor_shape(self, name):
        size = self._shapes.get("frame_0") or self._shapes["detail"]
        shape = tuple(shape_at(self.engine._values[name], size[2:]))
        assert self._shapes.get(name, shape) == shape
        return shape

    def update_device_memory_size_for_shapes(self):
        assert self._shapes.keys() == self.engine._ranges.keys()
        return 4096

    def set_device_memory(self, memory, size):
        self._scratch = (memory, size)

    def set_tensor_address(self, name, memory):
        self._addresses[name] = memory
        return memory % 256 == 0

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
            if engine._trt.faults.get("capture"):
                queue.captured.append(None)
                return False
        if engine._trt.faults.get("enqueue"):
            return False
        self._warm = True

        def step():
            engine._device.view(*self._scratch)
            feeds = {name: self._tensor(name, addresses[name]).copy() for name in engine._ranges}
            for name, value in zip(outputs, engine._session.run(outputs, feeds), strict=True):
                self._tensor(name, addresses[name])[...] = value

        queue.add(step)
        return True

    def _tensor(self, name, address):
        shape = self.get_tensor_shape(name)
        dtype = np.dtype(
            {"FLOAT": "f4", "HALF": "f2", "INT32": "i4"}[self.engine.get_tensor_dtype(name).name]
        )
        stored = (1, *shape[2:], -(-shape[1] // 8) * 8) if dtype == np.float16 else shape
        values = (
            self.engine._device.view(address, int(np.prod(stored)) * dtype.itemsize)
            .view(dtype)
            .reshape(stored)
        )
        return values[..., : shape[1]].transpose(0, 3, 1, 2) if dtype == np.float16 else values
