"""Opening the authors' checkpoints and ours, and saving ours."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor

from mtu_runtime import ModelError
from mtu_runtime.internal.files import write_whole
from mtu_runtime.internal.messages import listed
from mtu_weights import DEFAULT_STACKS, shipped_checkpoints

from ._checkpoint_files import GIVE_A_CHECKPOINT, not_plain_tensors, read_checkpoint
from ._model import Mtu, Variant

FORMAT_VERSION = 1
_VERSION_KEY = "mtu.checkpoint_version"
_MATCH_KEY = "mtu.match_every_stack"
# DataParallel, the authors' trainer and torch.compile each put one of these into a tensor's name.
_WRAPPERS = {"module", "Network", "_orig_mod"}
# Trainers keep the weights under one of these keys, beside the optimiser's state.
_HOLDERS = {"state_dict", "model", "model_state_dict"}
_DEEPEST_HOLDER = 3
_LANDMARK = "base_conv.0.bias"  # Every MTU network has this tensor.


def load_model(
    checkpoint: Path | None, *, stacks: int | None = None, match_every_stack: bool = False
) -> Mtu:
    """Open a checkpoint, or the shipped weights, and refuse one that contradicts the options."""
    if checkpoint is None:
        path = _shipped(DEFAULT_STACKS if stacks is None else stacks)
    else:
        path = checkpoint_file(checkpoint)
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


def checkpoint_file(checkpoint: Path) -> Path:
    """The file that a checkpoint's name means: mtu2 is the shipped weights, unless it is a file."""
    shipped = {path.stem: path for path in shipped_checkpoints().values()}
    name, absent = str(checkpoint), not os.path.lexists(checkpoint)
    if name in shipped and (absent or checkpoint.is_dir()):
        return shipped[name]
    if absent and re.fullmatch(r"mtu\d+(\.safetensors)?", name):
        raise ModelError(
            f"There is no checkpoint '{name}'. The shipped weights are named {listed([*shipped])}."
        )
    return checkpoint


def _shipped(stacks: int) -> Path:
    shipped = shipped_checkpoints()
    if stacks not in shipped:
        raise ModelError(
            f"No weights ship for --stacks {stacks}, only for {listed([*map(str, shipped)])}. "
            "Give your own with --checkpoint, or make them with mtu-train."
        )
    return shipped[stacks]


def _read(path: Path) -> tuple[dict[str, Tensor], dict[str, str]]:
    """The network's tensors by their plain names, and the file's metadata."""
    stored = read_checkpoint(path)
    version = stored.metadata.get(_VERSION_KEY, "1")
    if not version.isdecimal() or int(version) > FORMAT_VERSION:
        raise ModelError(
            f"'{path}' has checkpoint format {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade mtu-deblur."
        )
    networks = _networks(dict(_named_tensors(stored.content)))
    if not networks:
        if stored.skipped_objects:
            raise not_plain_tensors(path)
        raise ModelError(f"'{path}' holds no MTU network. {GIVE_A_CHECKPOINT}")
    weights, *others = networks.values()
    if not all(_same(weights, other) for other in others):
        places = listed([f"'{prefix.removesuffix('.')}'" for prefix in networks])
        raise ModelError(
            f"'{path}' holds different networks under {places}. Save the state dict of the one "
            "that you want in a file of its own."
        )
    return weights, stored.metadata


def _named_tensors(content: object, holders: tuple[str, ...] = ()) -> Iterator[tuple[str, Tensor]]:
    if not isinstance(content, dict) or len(holders) > _DEEPEST_HOLDER:
        return
    for key, value in content.items():
        if isinstance(value, Tensor):
            parts = [part for part in str(key).split(".") if part not in _WRAPPERS]
            yield ".".join([*holders, *parts]), value
        elif key in _HOLDERS:
            yield from _named_tensors(value, (*holders, key))


def _networks(tensors: dict[str, Tensor]) -> dict[str, dict[str, Tensor]]:
    """The tensors of each MTU network, by the prefix that a trainer has given their names."""
    landmarks = (name for name in tensors if f".{name}".endswith(f".{_LANDMARK}"))
    return {
        prefix: {
            name.removeprefix(prefix): value
            for name, value in tensors.items()
            if name.startswith(prefix)
        }
        for prefix in (name.removesuffix(_LANDMARK) for name in landmarks)
    }


def _same(one: dict[str, Tensor], other: dict[str, Tensor]) -> bool:
    return one.keys() == other.keys() and all(torch.equal(one[name], other[name]) for name in one)


def _variant_of(
    path: Path, weights: dict[str, Tensor], metadata: dict[str, str], match_every_stack: bool
) -> Variant:
    def count(pattern: str) -> int:
        return sum(re.fullmatch(pattern, name) is not None for name in weights)

    stacks = count(r"HGs\.\d+\.enc1\.0\.weight")
    if not stacks:
        raise ModelError(f"'{path}' holds no MTU network. {GIVE_A_CHECKPOINT}")
    motion_layers = count(r"motion_layer\.\d+\.0\.weight")
    if match_every_stack and motion_layers < stacks:
        raise ModelError(
            f"--match-every-stack needs a motion layer in each of the {stacks} stacks, and "
            f"'{path}' has {motion_layers}. Leave the option out."
        )
    # Some published files hold motion layers that they never use, so their number does not tell
    # whether every stack matches.
    return Variant(
        stacks=stacks,
        channels=weights[_LANDMARK].numel(),
        blocks=count(r"HGs\.0\.RBs\.\d+\.0\.weight"),
        match_every_stack=match_every_stack or metadata.get(_MATCH_KEY) == "true",
    )


def _checked(path: Path, weights: dict[str, Tensor], model: Mtu) -> dict[str, Tensor]:
    expected = model.state_dict()
    for name, wanted in expected.items():
        if name not in weights:
            raise ModelError(f"'{path}' lacks the tensor {name}. {GIVE_A_CHECKPOINT}")
        if weights[name].shape != wanted.shape:
            raise ModelError(
                f"In '{path}', {name} has shape {tuple(weights[name].shape)} where MTU has "
                f"{tuple(wanted.shape)}. {GIVE_A_CHECKPOINT}"
            )
        if not weights[name].isfinite().all():
            raise ModelError(f"In '{path}', {name} holds NaN or infinity. Use another checkpoint.")
    for name in weights.keys() - expected.keys():
        if not name.startswith(("deblur_layer.", "motion_layer.")):
            raise ModelError(f"'{path}' holds {name}, which is no part of MTU. {GIVE_A_CHECKPOINT}")
    return {name: weights[name].float() for name in expected}
