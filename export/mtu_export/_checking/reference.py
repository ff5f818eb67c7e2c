"""The PyTorch model that mtu-check holds a file to."""

from pathlib import Path

import onnx
import torch
from google.protobuf.message import DecodeError

from mtu_runtime import ModelError
from mtu_runtime.internal.model_format import EXPORT_AGAIN
from mtu_runtime.internal.sessions import EngineInfo, is_plan

from .._checkpoint import load_model
from .._graph import STORED_DIGEST, stored_weights, tensors_digest, weights_digest
from .._model import Mtu, Variant

# Files of release 0.1.0 have no STORED_DIGEST. For its two-stack weights that equals
# mtu.weights_sha256; for its one-stack weights, whose motion layer no file holds, it is this.
_RELEASED_DIGESTS = {
    "8d80129ee0df9d3c510e79768f30d8370f7f5df160b07cb7fe797052625a9dcf": (
        "be6b5304a11495e120ef3269d20b259f23d01648bdd60767e585527c1783171f"
    )
}


def reference_for(path: Path, info: EngineInfo, checkpoint: Path | None) -> tuple[Mtu, bool]:
    """With whether its weights are known to be those that `path` was exported from."""
    variant = Variant(info.stacks, info.channels, info.blocks, info.match_every_stack)
    if checkpoint is None and (model := _from_onnx(path, variant, info.weights_sha256)):
        return model, True
    model = load_model(
        checkpoint,
        stacks=None if checkpoint else info.stacks,
        match_every_stack=info.match_every_stack and checkpoint is not None,
    )
    found = model.variant
    if (found.stacks, found.channels, found.blocks) != (info.stacks, info.channels, info.blocks):
        raise ModelError(
            f"'{path}' is another variant than these weights. Give --checkpoint the file it was "
            "exported from."
        )
    return model, weights_digest(model) == info.weights_sha256


def onnx_file_of(path: Path) -> Path:
    return path.with_suffix(".onnx") if is_plan(path) else path


def _from_onnx(path: Path, variant: Variant, identity: str) -> Mtu | None:
    """None for a plan whose ONNX file is not beside it."""
    source = onnx_file_of(path)
    try:
        exported = onnx.load_from_string(source.read_bytes())
    except (OSError, DecodeError):
        return None
    metadata = {entry.key: entry.value for entry in exported.metadata_props}
    if metadata.get("mtu.weights_sha256") != identity:
        return None
    weights = stored_weights(exported)
    # Else damaged weights would be compared with themselves, and pass.
    expected = metadata.get(STORED_DIGEST) or _RELEASED_DIGESTS.get(identity, identity)
    if tensors_digest(weights) != expected:
        cause = "are damaged" if STORED_DIGEST in metadata else "are damaged, or cannot be verified"
        raise ModelError(
            f"The weights in '{source}' {cause}. Export it again, or give --checkpoint the file "
            "it was exported from."
        )
    model = Mtu(variant).requires_grad_(False)
    state = model.state_dict()
    unused = tuple(f"motion_layer.{k}." for k in range(variant.live_matches, variant.motion_layers))
    needed = {name: value.shape for name, value in state.items() if not name.startswith(unused)}
    if needed != {name: value.shape for name, value in weights.items()}:
        raise ModelError(f"The metadata of '{source}' does not fit its weights. {EXPORT_AGAIN}")
    model.load_state_dict(state | {name: torch.tensor(value) for name, value in weights.items()})
    return model.eval()
