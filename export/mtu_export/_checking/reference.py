"""Finding the PyTorch model that mtu-check compares a file with."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, NamedTuple

import onnx
import torch

from mtu_runtime import ModelError
from mtu_runtime.internal.files import is_plan, onnx_file_of
from mtu_runtime.internal.model_format import EXPORT_AGAIN, FRAME_INPUTS, read_onnx
from mtu_runtime.internal.sessions import EngineInfo
from mtu_weights import shipped_checkpoints

from .._checkpoint import load_model
from .._graph import IDENTITY, metadata_of, stored_weights, weights_digest
from .._model import Mtu, Variant


@dataclass(frozen=True)
class ExportedFile:
    """The ONNX file that is being checked, or the one beside a plan."""

    model: onnx.ModelProto
    weights_verified: bool
    calls_our_functions: bool

    @property
    def fixed_size(self) -> tuple[int, int] | None:
        for value in self.model.graph.input:
            sides = [side.dim_value for side in value.type.tensor_type.shape.dim]
            if value.name == FRAME_INPUTS[0] and len(sides) == 4 and all(sides):
                return sides[2], sides[3]
        return None


class Reference(NamedTuple):
    model: Mtu
    origin: Literal["file", "checkpoint", "shipped"]
    same_weights: bool  # Whether the metadata names these weights as those that were exported.


def exported_file_of(path: Path, *, needed: bool) -> ExportedFile | None:
    """A plan may have no ONNX file. It may also have a bad one, unless its weights are `needed`."""
    source = onnx_file_of(path)
    if is_plan(path) and not source.exists():
        return None
    try:
        read = read_onnx(source)
    except ModelError:
        if is_plan(path) and not needed:
            return None
        raise
    model = onnx.load_from_string(read.content)
    return ExportedFile(model, read.weights_verified, read.calls_our_functions)


def reference_for(
    path: Path, file: ExportedFile | None, info: EngineInfo, checkpoint: Path | None
) -> Reference:
    variant = Variant(info.stacks, info.channels, info.blocks, info.match_every_stack)
    if checkpoint:
        model = load_model(checkpoint, match_every_stack=info.match_every_stack)
        if replace(model.variant, match_every_stack=info.match_every_stack) != variant:
            raise ModelError(
                f"'{path}' is another variant than these weights. Give --checkpoint the file it "
                "was exported from."
            )
        return Reference(model, "checkpoint", weights_digest(model) == info.weights_sha256)
    if file is None or metadata_of(file.model).get(IDENTITY) != info.weights_sha256:
        lack = "has no ONNX file of its own beside it"
    # Weights that no digest vouches for may be damaged, and would still agree with themselves.
    elif file.weights_verified and (stored := _from_file(path, file, variant)):
        return Reference(stored, "file", same_weights=True)
    else:
        lack = "cannot be verified, since another tool rewrote its weights or it has no digest"
    if info.stacks in shipped_checkpoints():
        shipped = load_model(None, stacks=info.stacks)
        if weights_digest(shipped) == info.weights_sha256:
            return Reference(shipped, "shipped", same_weights=True)
    raise ModelError(f"'{path}' {lack}. Give --checkpoint the file that it was exported from.")


def _from_file(path: Path, file: ExportedFile, variant: Variant) -> Mtu | None:
    """The model with the file's weights, or None if a tool has renamed or reshaped them."""
    weights = stored_weights(file.model)
    model = Mtu(variant).requires_grad_(False)
    state = model.state_dict()
    unused = tuple(f"motion_layer.{k}." for k in range(variant.live_matches, variant.motion_layers))
    needed = {name: value.shape for name, value in state.items() if not name.startswith(unused)}
    if needed != {name: value.shape for name, value in weights.items()}:
        if not file.calls_our_functions:
            return None
        raise ModelError(
            f"The metadata of '{onnx_file_of(path)}' does not fit its weights. {EXPORT_AGAIN}"
        )
    model.load_state_dict(state | {name: torch.tensor(value) for name, value in weights.items()})
    return model.eval()
