"""ship.py CHECKPOINT...: makes these the package's weights. Shipping them again changes nothing."""

import math
import sys
from pathlib import Path

import torch

from mtu_export._checkpoint import load_model, save_model
from mtu_export._graph import export_step
from mtu_export._model import Mtu, Stack
from mtu_runtime._core.files import write_whole
from mtu_train._learning.start import scale_quarter_size
from mtu_train._scoring.hard_inputs import hard_clips, peak_activations
from mtu_weights import DEFAULT_MODEL

# FP16 ends at 65,504. Scaling aims below the limit, so that rounding cannot cross it again.
_LIMIT, _AIM = 1200, 1000


def widen_fp16_headroom(model: Mtu) -> None:
    """Scales the quarter-size layers down, if text and noise drive their activations too high."""
    peaks = peak_activations(model, hard_clips().values())
    for index, stack in enumerate(model.HGs):
        assert isinstance(stack, Stack)
        inside = [max(sides) for name, sides in peaks.items() if name.startswith(f"HGs.{index}.RB")]
        peak = max(*inside, peaks[f"HGs.{index}.enc3.0"][1], peaks[f"HGs.{index}.dec1.0"][0])
        if peak > _LIMIT:
            scale_quarter_size(stack, 2.0 ** -math.ceil(math.log2(peak / _AIM)))


def ship(checkpoint: Path, folder: Path) -> None:
    """Writes the checkpoint into the folder, and its FP16 ONNX file, which needs no PyTorch."""
    model = load_model(checkpoint)
    widen_fp16_headroom(model)
    # Rounded to FP16, so that the FP16 and FP32 exports hold the very same weights.
    shipped = folder / f"mtu{model.variant.stacks}.safetensors"
    save_model(model, shipped, torch.float16)
    exported = export_step(load_model(shipped), fp16=True)
    write_whole(shipped.with_suffix(".onnx"), exported.SerializeToString())


if __name__ == "__main__":
    for name in sys.argv[1:]:
        ship(Path(name), DEFAULT_MODEL.parent)
