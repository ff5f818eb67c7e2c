"""ship.py CHECKPOINT...: makes these the package's weights."""

import sys
from pathlib import Path

import torch

from mtu_export._checkpoint import load_model, save_model
from mtu_export._graph import export_step
from mtu_runtime._files import write_whole
from mtu_weights import DEFAULT_MODEL

for name in sys.argv[1:]:
    model = load_model(Path(name))
    # Rounded to FP16, so that the FP16 and FP32 exports hold the very same weights.
    save_model(
        model, DEFAULT_MODEL.with_name(f"mtu{model.variant.stacks}.safetensors"), torch.float16
    )
write_whole(DEFAULT_MODEL, export_step(load_model(None), fp16=True).SerializeToString())
