"""The child process of _building.py. Its one argument is a folder that holds the job."""

import json
import os
import signal
import sys
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from rich.progress import Progress, TaskID

from mtu_runtime._console import progress_bar
from mtu_runtime._errors import DeviceError, ModelError, MtuError
from mtu_runtime._files import write_whole
from mtu_runtime._tensorrt.driver import Resources, require_gpu
from mtu_runtime._tensorrt.library import installed_module, logger, take_errors, tensorrt
from mtu_runtime._tensorrt.plugin import register_plugins


def build(folder: Path) -> bytes:
    job = json.loads((folder / "job.json").read_text())
    trt = tensorrt()
    is_rtx = installed_module() == "tensorrt_rtx"  # it times nothing, so it needs no GPU or cache
    with ExitStack() as stack:
        try:
            require_gpu(job["gpu"])
            stack.enter_context(stack.enter_context(Resources(job["gpu"])).current())
        except DeviceError:
            if not is_rtx:
                raise
        builder = trt.Builder(logger())
        config = builder.create_builder_config()
        _load_plugin(config, job["plugin"])
        flag = getattr(trt.NetworkDefinitionCreationFlag, "STRONGLY_TYPED", None)
        network = builder.create_network(0 if flag is None else 1 << int(flag))
        parser = trt.OnnxParser(network, logger())  # it owns the weights until the build ends
        if not parser.parse((folder / "model.onnx").read_bytes()):
            raise ModelError(
                f"TensorRT cannot parse the model ({parser.get_error(0)}). Upgrade it."
            )
        _prepare(network, job)
        profile = builder.create_optimization_profile()
        for name, shapes in job["profile"].items():
            if len(shapes[0]) > 1:
                profile.set_shape(name, *shapes)
        config.add_optimization_profile(profile)
        config.clear_flag(trt.BuilderFlag.TF32)  # FP32 is to mean FP32
        cache = None if is_rtx else _attach_timing_cache(config)
        monitor = config.progress_monitor = _monitor(stack.enter_context(progress_bar("steps")))
        plan = builder.build_serialized_network(network, config)
        if plan is None:
            raise ModelError(
                f"TensorRT cannot build the plan ({take_errors()}). Try a smaller --size."
            )
        monitor.finish()
        if cache is not None:
            with suppress(OSError, MtuError):  # the next build is then only slower
                _cache_path().parent.mkdir(parents=True, exist_ok=True)
                write_whole(_cache_path(), bytes(cache.serialize()))
        return bytes(plan)


def _load_plugin(config: Any, library: str | None) -> None:
    if library is None:
        register_plugins()
    elif tensorrt().get_plugin_registry().load_library(library):
        config.plugins_to_serialize = [library]
    else:
        raise ModelError(
            f"TensorRT cannot load the plugin '{library}'. Give libmtu_tensorrt_plugin.so."
        )


def _prepare(network: Any, job: dict[str, Any]) -> None:
    trt = tensorrt()
    layers = (network.get_layer(index) for index in range(network.num_layers))
    if sum(layer.type == trt.LayerType.PLUGIN_V3 for layer in layers) != job["plugin_layers"]:
        raise ModelError(
            "TensorRT did not take the MTU plugin, and the plan would be very slow without it. "
            "Check --plugin, or upgrade TensorRT."
        )
    network.name = job["name"]
    ends = [network.get_input(index) for index in range(network.num_inputs)]
    ends += [network.get_output(index) for index in range(network.num_outputs)]
    for tensor in ends:
        # FP16 state stays in the convolutions' own layout, which saves two full-size reformats.
        if tensor.dtype == trt.DataType.HALF:
            tensor.allowed_formats = 1 << int(trt.TensorFormat.HWC8)


def _cache_path() -> Path:
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return home / "mtu-deblur" / f"tensorrt-{tensorrt().__version__}.timing"


def _attach_timing_cache(config: Any) -> Any:
    with suppress(OSError):
        cache = config.create_timing_cache(_cache_path().read_bytes())
        if cache is not None and config.set_timing_cache(cache, False):
            return cache
    cache = config.create_timing_cache(b"")  # there was none, or it is from another GPU
    config.set_timing_cache(cache, False)
    take_errors()
    return cache


def _monitor(progress: Progress) -> Any:
    base = tensorrt().IProgressMonitor

    class Monitor(base):  # type: ignore[misc,valid-type]
        def __init__(self) -> None:
            base.__init__(self)
            self.whole = progress.add_task("Building the plan", total=None)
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


def main(folder: Path) -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Python's handler would wait for the build
    try:
        (folder / "model.plan").write_bytes(build(folder))
    except MtuError as error:
        (folder / "error.txt").write_text(str(error))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
    sys.stderr.flush()
    os._exit(0)  # TensorRT's registry would call into Python plugins after the interpreter has gone
