"""Driving TensorRT's builder. building.py runs this in a child process."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import onnx
import onnx.inliner

from .._core.cache import CacheFile
from .._core.errors import ModelError, MtuError
from .._core.progress import Display, progress_display
from .._cuda.driver import Resources, compute_capability, gpu_identity
from .._cuda.faults import MachineError, out_of_memory
from .._native.library import library
from .._native.model_format import resolved_shape
from .._tensorrt.library import is_rtx, logger, take_errors, tensorrt, tensorrt_name
from .._tensorrt.plan import (
    CHANNELS_LAST_INPUTS,
    NO_CUDA_GRAPHS,
    NO_PLUGIN,
    plan_name,
)
from .._tensorrt.plugin import CHANNELS_LAST, KINDS, register_plugins
from .._tensorrt.requirements import builds_with_no_gpu, require_gpu
from .channels_last import make_channels_last
from .inputs import BadInputError, foreign_graph
from .padding import pad_channels
from .sizes import SizeRange


def build(
    content: bytes,
    sizes: SizeRange,
    *,
    plugin: Path | None,
    gpu: int,
    use_plugin: bool = True,
    graphs: bool = True,
) -> bytes:
    trt, model = tensorrt(), rewritten(content, use_plugin=use_plugin, graphs=graphs)
    on_gpu = not builds_with_no_gpu()
    if on_gpu:
        require_gpu(gpu)
        # TensorRT's objects need the context until they are destroyed, and a traceback can keep
        # them beyond this function.
        Resources(gpu).make_current_for_good()
    builder = trt.Builder(logger())
    config = builder.create_builder_config()
    if _plugin_nodes(model):
        _load_plugin(config, plugin)
    flag = getattr(trt.NetworkDefinitionCreationFlag, "STRONGLY_TYPED", None)
    network = builder.create_network(0 if flag is None else 1 << int(flag))
    parser = trt.OnnxParser(network, logger())  # it owns the weights until the build ends
    if not parser.parse(model.SerializeToString()):
        raise _parse_failure(parser.get_error(0).desc())
    _prepare(network, model)
    profile = builder.create_optimization_profile()
    for name, shapes in input_shapes(model, sizes).items():
        if len(shapes[0]) > 1:
            profile.set_shape(name, *shapes)
    config.add_optimization_profile(profile)
    config.clear_flag(trt.BuilderFlag.TF32)  # an FP32 file must compute in full FP32
    config.profiling_verbosity = trt.ProfilingVerbosity.DETAILED  # it names kernels in logs
    with ExitStack() as stack:
        if is_rtx():
            _configure_rtx(config, compute_capability(gpu) if on_gpu else None)
        else:
            stack.enter_context(_timing_cache(config, gpu))
        progress = stack.enter_context(progress_display("steps"))
        monitor = config.progress_monitor = _monitor(progress, sizes)
        plan = builder.build_serialized_network(network, config)
        if plan is None:
            raise _build_failure(take_errors())
        monitor.finish()
        return bytes(plan)


def rewritten(content: bytes, *, use_plugin: bool = True, graphs: bool = True) -> onnx.ModelProto:
    """The model as the installed TensorRT runs it best. It has no functions left."""
    try:
        model = pad_channels(onnx.load_from_string(content))
        if not use_plugin:
            model = onnx.inliner.inline_local_functions(model)
        types = {value.type.tensor_type.elem_type for value in model.graph.input}
        if is_rtx() and _plugin_nodes(model) and onnx.TensorProto.FLOAT16 in types:
            make_channels_last(model)
    except (LookupError, ValueError, RuntimeError) as error:
        raise foreign_graph(error) from None
    # Before TensorRT 10.7, the parser takes a function's body even where there is a plugin.
    del model.functions[:]
    if not _plugin_nodes(model):
        model.metadata_props.add(key=NO_PLUGIN, value="true")
    if not graphs:
        model.metadata_props.add(key=NO_CUDA_GRAPHS, value="true")
    return model


def _plugin_nodes(model: onnx.ModelProto) -> int:
    return sum(node.op_type.removesuffix(CHANNELS_LAST) in KINDS for node in model.graph.node)


def _parse_failure(reason: str) -> ModelError:
    if "plugin" in reason.lower():
        return ModelError(
            f"TensorRT did not take the MTU plugin ({reason}). Check --plugin, or upgrade TensorRT."
        )
    return ModelError(f"TensorRT cannot parse the model ({reason}). Upgrade it.")


def _build_failure(reason: str) -> MtuError:
    if library().mtu_tells_of_no_memory(reason.encode()):
        return out_of_memory()
    return ModelError(
        f"TensorRT cannot build the plan ({reason}). Use smaller frames, or another TensorRT."
    )


def input_shapes(model: onnx.ModelProto, sizes: SizeRange) -> dict[str, list[list[int]]]:
    """The least, the tuned and the greatest shape of each input."""
    declared = {
        value.name: [side.dim_param or side.dim_value for side in value.type.tensor_type.shape.dim]
        for value in model.graph.input
    }
    return {
        name: [resolved_shape(shape, size) for size in (sizes.least, sizes.tuned, sizes.most)]
        for name, shape in declared.items()
    }


def _load_plugin(config: Any, path: Path | None) -> None:
    if path is None:
        register_plugins()
    elif tensorrt().get_plugin_registry().load_library(str(path)):
        config.plugins_to_serialize = [str(path)]
    else:
        raise BadInputError(
            f"TensorRT cannot load the plugin '{path}'. Give libmtu_tensorrt_plugin.so, built "
            f"with the SDK of {tensorrt_name()}."
        )


def _prepare(network: Any, model: onnx.ModelProto) -> None:
    trt = tensorrt()
    layers = (network.get_layer(index) for index in range(network.num_layers))
    if sum(layer.type == trt.LayerType.PLUGIN_V3 for layer in layers) != _plugin_nodes(model):
        raise _parse_failure("it made other layers of the plugin's nodes")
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
    config.set_flag(trt.BuilderFlag.REQUIRE_USER_ALLOCATION)  # without it, capturing may fail
    if capability is None:
        return
    config.num_compute_capabilities = 1
    target = getattr(trt.ComputeCapability, f"SM{capability}", trt.ComputeCapability.CURRENT)
    if not config.set_compute_capability(target, 0):
        raise MachineError(
            f"TensorRT-RTX does not build for sm_{capability} ({take_errors()}). Use TensorRT."
        )


@contextmanager
def _timing_cache(config: Any, gpu: int) -> Iterator[None]:
    stored = CacheFile("timing", gpu_identity(gpu), tensorrt_name())
    for content in (stored.read() or b"", b""):
        cache = config.create_timing_cache(content)
        if cache is not None and config.set_timing_cache(cache, False):
            break
    take_errors()
    yield
    stored.write(bytes(config.get_timing_cache().serialize()))


def _monitor(progress: Display, sizes: SizeRange) -> Any:
    height, width = sizes.most
    one_size = sizes.least == sizes.most
    title = f"Building a plan for {width}x{height}" if one_size else "Building a plan"
    base = tensorrt().IProgressMonitor

    class Monitor(base):  # type: ignore[misc,valid-type]
        def __init__(self) -> None:
            base.__init__(self)
            self.whole = progress.add_task(title, total=None)
            self.phases: dict[str, Any] = {}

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
