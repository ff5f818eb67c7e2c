"""TensorRT's verbose log of a build by our own builder."""

from functools import partial

from mtu_runtime._plan_building import builder
from mtu_runtime._plan_building.child import in_child
from mtu_runtime._plan_building.sizes import SizeRange
from mtu_runtime._tensorrt.library import tensorrt


def logged_build(model, size):
    return in_child(partial(_build, model.SerializeToString(), size), "building")


def _build(content, size):
    trt, lines, configure = tensorrt(), [], builder._configure_rtx

    class Logger(trt.ILogger):
        def log(self, _, message):
            lines.append(message)

    def configure_and_tell(config, capability):
        """The log leaves these out."""
        configure(config, capability)
        flags = trt.BuilderFlag.__members__.items()
        lines.extend(f"{name} is set" for name, flag in flags if config.get_flag(flag))

    logger = Logger()
    builder.logger, builder._configure_rtx = lambda: logger, configure_and_tell
    builder.build(content, SizeRange.only(size), plugin=None, gpu=0)
    return "\n".join(lines)


def targets_for(capability):
    """What a real builder config holds once it is set up for such a GPU."""
    trt_builder = tensorrt().Builder(builder.logger())
    config = trt_builder.create_builder_config()
    builder._configure_rtx(config, capability)
    return [config.get_compute_capability(i).name for i in range(config.num_compute_capabilities)]
