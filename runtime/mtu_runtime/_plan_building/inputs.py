"""What can be known of a build's inputs before TensorRT is given them."""

from .._core.errors import FrameError, ModelError
from .._native.model_format import EXPORT_AGAIN, FRAME_INPUTS, PLUGIN_NAMESPACE
from .._tensorrt.plugin import KINDS
from .sizes import SizeRange


class BadInputError(ModelError):
    """The user must mend the model or the plugin library, so no fallback is tried."""


def foreign_graph(error: Exception) -> BadInputError:
    return BadInputError(f"The model's graph is not MTU's ({error!r}). {EXPORT_AGAIN}")


def require_fitting_size(content: bytes, sizes: SizeRange) -> None:
    """Refuse a file of another fixed size now, and not after minutes of building."""
    import onnx  # it is optional

    for value in onnx.load_from_string(content).graph.input:
        fixed = tuple(side.dim_value for side in value.type.tensor_type.shape.dim[2:])
        if value.name == FRAME_INPUTS[0] and all(fixed) and not fixed == sizes.least == sizes.most:
            height, width = fixed
            raise FrameError(
                f"The model's size is fixed at {width}x{height}. Give frames of that size, or "
                "export it again without --size."
            )


def calls_plugin(content: bytes) -> bool:
    """False for a model of one stack, and for a file whose functions have been inlined."""
    import onnx  # it is optional

    nodes = onnx.load_from_string(content).graph.node
    return any(node.domain == PLUGIN_NAMESPACE and node.op_type in KINDS for node in nodes)
