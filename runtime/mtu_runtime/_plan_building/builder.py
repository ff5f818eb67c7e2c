"""Driving TensorRT's builder. building.py runs this in a child process."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import onnx
from rich.progress import Progress, TaskID

from .._core.cache import CacheFile
from .._core.console import progress_bar
from .._core.errors import DeviceError, ModelError
from .._cuda import probe
from .._cuda.driver import Resources, compute_capability, gpu_identity
from .._native.model_format import EXPORT_AGAIN, resolved_shape
from .._tensorrt.library import is_rtx, logger, take_errors, tensorrt, tensorrt_name
from .._tensorrt.plan import CHANNELS_LAST_INPUTS, plan_name
from .._tensorrt.plugin import CHANNELS_LAST, KINDS, register_plugins
from .._tensorrt.requirements import require_gpu
from .building import SizeRange
from .channels_last import make_channels_last
from .padding import pad_channels


def build(content: bytes, sizes: SizeRange, *, plugin: Path | None, gpu: int) -> bytes:
    trt, model = tensorrt(), rewritten(content)
    with ExitStack() as stack:
        driver = probe.find_driver()
        on_gpu = not is_rtx() or bool(driver and driver.gpus)  # RTX times nothing, so needs none
        if on_gpu:
            require_gpu(gpu)
            stack.enter_context(stack.enter_context(Resources(gpu)).current())
        builder = trt.Builder(logger())
        config = builder.create_builder_config()
        _load_plugin(config, plugin)
        flag = getattr(trt.NetworkDefinitionCreationFlag, "STRONGLY_TYPED", None)
        network = builder.create_network(0 if flag is None else 1 << int(flag))
        parser = trt.OnnxParser(network, logger())  # it owns the weights until the build ends
        if not parser.parse(model.SerializeToString()):
            raise ModelError(
                f"TensorRT cannot parse the model ({parser.get_error(0)}). Upgrade it."
            )
        _prepare(network, model)
        profile = builder.create_optimization_profile()
        for name, shapes in input_shapes(model, sizes).items():
            if len(shapes[0]) > 1:
                profile.set_shape(name, *shapes)
        config.add_optimization_profile(profile)
        config.clear_flag(trt.BuilderFlag.TF32)  # FP32 is to mean FP32
        config.profiling_verbosity = trt.ProfilingVerbosity.DETAILED  # kernels, for log and nsys
        if is_rtx():
            _configure_rtx(config, compute_capability(gpu) if on_gpu else None)
        else:
            stack.enter_context(_timing_cache(config, gpu))
        progress = stack.enter_context(progress_bar("steps"))
        monitor = config.progress_monitor = _monitor(progress, sizes)
        plan = builder.build_serialized_network(network, config)
        if plan is None:
            raise ModelError(
                f"TensorRT cannot build the plan ({take_errors()}). Use smaller frames."
            )
        monitor.finish()
        return bytes(plan)


def rewritten(content: bytes) -> onnx.ModelProto:
    """The model as the installed TensorRT runs it best."""
    try:
        model = pad_channels(onnx.load_from_string(content))
        halves = (
            v.type.tensor_type.elem_type == onnx.TensorProto.FLOAT16 for v in model.graph.input
        )
        if is_rtx() and any(halves):
            make_channels_last(model)
    except (LookupError, ValueError, RuntimeError) as error:
        raise ModelError(f"The model's graph is not MTU's ({error!r}). {EXPORT_AGAIN}") from None
    return model


def input_shapes(model: onnx.ModelProto, sizes: SizeRange) -> dict[str, list[list[int]]]:
    """The least, the tuned and the greatest shape of each."""
    declared = {
        value.name: [side.dim_param or side.dim_value for side in value.type.tensor_type.shape.dim]
        for value in model.graph.input
    }
    return {
        name: [resolved_shape(shape, size) for size in (sizes.least, sizes.tuned, sizes.most)]
        for name, shape in declared.items()
    }


def _load_plugin(config: Any, library: Path | None) -> None:
    if library is None:
        register_plugins()
    elif tensorrt().get_plugin_registry().load_library(str(library)):
        config.plugins_to_serialize = [str(library)]
    else:
        raise ModelError(
            f"TensorRT cannot load the plugin '{library}'. Give libmtu_tensorrt_plugin.so, built "
            f"with the SDK of {tensorrt_name()}."
        )


def _prepare(network: Any, model: onnx.ModelProto) -> None:
    trt = tensorrt()
    layers = (network.get_layer(index) for index in range(network.num_layers))
    wanted = sum(node.op_type.removesuffix(CHANNELS_LAST) in KINDS for node in model.graph.node)
    if sum(layer.type == trt.LayerType.PLUGIN_V3 for layer in layers) != wanted:
        raise ModelError(
            "TensorRT did not take the MTU plugin, and the plan would be very slow without it. "
            "Check --plugin, or upgrade TensorRT."
        )
    metadata = {entry.key: entry.value for entry in model.metadata_props}
    network.name = plan_name(metadata)
    ends = [network.get_output(index) for index in range(network.num_outputs)]
    if CHANNELS_LAST_INPUTS not in metadata:
        ends += [network.get_input(index) for index in range(network.num_inputs)]
    for tensor in ends:
        # FP16 state stays in the convolutions' own layout, which saves two full-size reformats.
        if tensor.dtype == trt.DataType.HALF:
            tensor.allowed_formats = 1 << int(trt.TensorFormat.HWC8)


def _configure_rtx(config: Any, capability: int | None) -> None:
    """With no GPU, the plan is for RTX's default: Ampere and newer, which leaves Turing out."""
    trt = tensorrt()
    config.set_flag(trt.BuilderFlag.REQUIRE_USER_ALLOCATION)  # else a capture may fail
    if capability is None:
        return
    config.num_compute_capabilities = 1
    target = getattr(trt.ComputeCapability, f"SM{capability}", trt.ComputeCapability.CURRENT)
    if not config.set_compute_capability(target, 0):
        raise DeviceError(
            f"TensorRT-RTX does not build for sm_{capability} ({take_errors()}). Use TensorRT."
        )


@contextmanager
def _timing_cache(config: Any, gpu: int) -> Iterator[None]:
    entry = CacheFile("timing", gpu_identity(gpu), tensorrt_name())
    for content in (entry.read() or b"", b""):
        cache = config.create_timing_cache(content)
        if cache is not None and config.set_timing_cache(cache, False):
            break
    take_errors()
    yield
    entry.write(bytes(config.get_timing_cache().serialize()))


def _monitor(progress: Progress, sizes: SizeRange) -> Any:
    title = "Building a plan" + " for {1}x{0}".format(*sizes.most) * (sizes.least == sizes.most)
    base = tensorrt().IProgressMonitor

    class Monitor(base):  # type: ignore[misc,valid-type]
        def __init__(self) -> None:
            base.__init__(self)
            self.whole = progress.add_task(title, total=None)
            self.phases: dict[str, TaskID] = {}

        def phase_start(self, name: str, parent: str | None, steps: int) -> None:
            self.phases[name] = progress.add_task(name, total=steps)

        def step_complete(self, name: str, step: int) -> bool:
            if name in self.phases:
                progress.update(self.phases[name], completed=step + 1)
            return True

        def phase_finish(self, name: str) -> None:
            if name in self.phases:
                progress.remove_task(self.phases.pop(name))

        def finish(self) -> None:
            progress.update(self.whole, total=1, completed=1)

    return Monitor()
