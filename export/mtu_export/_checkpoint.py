"""Opening the authors' checkpoints and ours, and saving ours."""

import re
import warnings
from pathlib import Path

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from mtu_runtime import ModelError
from mtu_runtime.internal.commands import listed, require_model_file, write_whole
from mtu_weights import shipped_checkpoints

from ._model import Mtu, Variant

FORMAT_VERSION = 1
DEFAULT_STACKS = 2
_VERSION_KEY = "mtu.checkpoint_version"
_MATCH_KEY = "mtu.match_every_stack"
_PUBLISHED_PREFIX = re.compile(r"^(module\.)?(Network\.)?")
_REMEDY = "Give a published .pytorch file or a .safetensors file from mtu-train."


def load_model(
    checkpoint: Path | None, *, stacks: int | None = None, match_every_stack: bool = False
) -> Mtu:
    """Open a checkpoint, or the shipped weights, and hold it to what the user said of it."""
    path = checkpoint or _shipped(DEFAULT_STACKS if stacks is None else stacks)
    weights, metadata = _read(path)
    variant = _variant_of(path, weights, metadata, match_every_stack)
    if stacks is not None and stacks != variant.stacks:
        raise ModelError(
            f"--stacks is {stacks}, but '{path}' holds a {variant.stacks}-stack model. "
            "Leave --stacks out, or give another checkpoint."
        )
    with torch.device("meta"):
        model = Mtu(variant)
    model.load_state_dict(_checked(path, weights, model), assign=True)
    return model.to(memory_format=torch.channels_last).eval()  # type: ignore[call-overload,no-any-return]


def save_model(model: Mtu, path: Path, dtype: torch.dtype = torch.float32) -> None:
    weights = {
        name: value.to("cpu", dtype).contiguous() for name, value in model.state_dict().items()
    }
    metadata = {
        _VERSION_KEY: str(FORMAT_VERSION),
        _MATCH_KEY: str(model.variant.match_every_stack).lower(),
    }
    write_whole(path, safetensors.torch.save(weights, metadata))


def _shipped(stacks: int) -> Path:
    shipped = shipped_checkpoints()
    if stacks not in shipped:
        raise ModelError(
            f"No weights ship for --stacks {stacks}, only for {listed([*map(str, shipped)])}. "
            "Give your own with --checkpoint, or make them with mtu-train."
        )
    return shipped[stacks]


def _read(path: Path) -> tuple[dict[str, Tensor], dict[str, str]]:
    require_model_file(path, "checkpoint")
    with path.open("rb") as file:
        is_safetensors = file.read(9)[8:] == b"{"
    metadata: dict[str, str] = {}
    try:
        if is_safetensors:
            with safetensors.safe_open(path, "pt") as tensors:
                metadata = tensors.metadata() or {}
                content = {name: tensors.get_tensor(name).clone() for name in tensors.keys()}  # noqa: SIM118
        else:
            with warnings.catch_warnings(action="ignore"):
                content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception:  # the unpickler raises whatever the bytes lead it to
        raise ModelError(
            f"'{path}' is not a checkpoint of plain tensors, or is truncated. {_REMEDY}"
        ) from None
    version = metadata.get(_VERSION_KEY, "1")
    if not version.isdecimal() or int(version) > FORMAT_VERSION:
        raise ModelError(
            f"'{path}' has checkpoint format {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade mtu-deblur."
        )
    if not isinstance(content, dict):
        raise ModelError(f"'{path}' holds no state dict. {_REMEDY}")
    weights = {
        _PUBLISHED_PREFIX.sub("", str(name)): value
        for name, value in content.items()
        if isinstance(value, Tensor)
    }
    return weights, metadata


def _variant_of(
    path: Path, weights: dict[str, Tensor], metadata: dict[str, str], match_every_stack: bool
) -> Variant:
    def count(pattern: str) -> int:
        return sum(re.fullmatch(pattern, name) is not None for name in weights)

    stacks = count(r"HGs\.\d+\.enc1\.0\.weight")
    if not stacks or "base_conv.0.bias" not in weights:
        raise ModelError(f"'{path}' holds no MTU network. {_REMEDY}")
    motion_layers = count(r"motion_layer\.\d+\.0\.weight")
    if match_every_stack and motion_layers < stacks:
        raise ModelError(
            f"--match-every-stack needs a motion layer in each of the {stacks} stacks, and "
            f"'{path}' has {motion_layers}. Leave the option out."
        )
    # Some published files hold motion layers that they never use, so the count decides nothing.
    return Variant(
        stacks=stacks,
        channels=weights["base_conv.0.bias"].numel(),
        blocks=count(r"HGs\.0\.RBs\.\d+\.0\.weight"),
        match_every_stack=match_every_stack or metadata.get(_MATCH_KEY) == "true",
    )


def _checked(path: Path, weights: dict[str, Tensor], model: Mtu) -> dict[str, Tensor]:
    expected = model.state_dict()
    for name, wanted in expected.items():
        if name not in weights:
            raise ModelError(f"'{path}' lacks the tensor {name}. {_REMEDY}")
        if weights[name].shape != wanted.shape:
            raise ModelError(
                f"In '{path}', {name} has shape {tuple(weights[name].shape)} where MTU has "
                f"{tuple(wanted.shape)}. {_REMEDY}"
            )
        if not weights[name].isfinite().all():
            raise ModelError(f"In '{path}', {name} holds NaN or infinity. Use another checkpoint.")
    for name in weights.keys() - expected.keys():
        if not name.startswith(("deblur_layer.", "motion_layer.")):
            raise ModelError(f"'{path}' holds {name}, which is no part of MTU. {_REMEDY}")
    return {name: weights[name].float() for name in expected}
