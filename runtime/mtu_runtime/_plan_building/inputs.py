"""What can be known of a build's inputs before TensorRT is given them."""

from .._core.errors import ModelError
from .._native.model_format import EXPORT_AGAIN, PLUGIN_NAMESPACE
from .._tensorrt.plugin import KINDS


class BadInputError(ModelError):
    """The user must mend the model or the plugin library, so no fallback is tried."""


def foreign_graph(error: Exception) -> BadInputError:
    return BadInputError(f"The model's graph is not MTU's ({error!r}). {EXPORT_AGAIN}")


def calls_plugin(content: bytes) -> bool:
    """False for a model of one stack, and for a file whose functions have been inlined."""
    import onnx  # it is optional

    nodes = onnx.load_from_string(content).graph.node
    return any(node.domain == PLUGIN_NAMESPACE and node.op_type in KINDS for node in nodes)
