"""ship.py CHECKPOINT...: makes these the package's weights."""

import sys
from pathlib import Path

import torch

from mtu_export._checkpoint import load_model, save_model
from mtu_export._graph import export_step
from mtu_export._model import Mtu
from mtu_runtime._files import write_whole
from mtu_weights import DEFAULT_MODEL

_HEADROOM = 4  # a power of two, so that no result changes


@torch.no_grad()
def widen_fp16_headroom(model: Mtu) -> None:
    """Scales the quarter-size layers down, where text and noise drive activations highest."""
    for name, parameter in model.named_parameters():
        if ".enc3." in name or (".RB" in name and name.endswith(".bias")):
            parameter.div_(_HEADROOM)
        elif name.endswith(".dec1.0.weight"):
            parameter.mul_(_HEADROOM)


for name in sys.argv[1:]:
    model = load_model(Path(name))
    widen_fp16_headroom(model)
    # Rounded to FP16, so that the FP16 and FP32 exports hold the very same weights.
    save_model(
        model, DEFAULT_MODEL.with_name(f"mtu{model.variant.stacks}.safetensors"), torch.float16
    )
write_whole(DEFAULT_MODEL, export_step(load_model(None), fp16=True).SerializeToString())
