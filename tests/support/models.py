"""Small models and clips."""

from pathlib import Path

import numpy as np
import skimage.data
import torch

from mtu_export._checkpoint import load_model
from mtu_export._graph import export_step
from mtu_export._model import Mtu, Variant

DATA = Path(__file__).parents[1] / "data"
REFERENCES = ("tiny-one-stack", "tiny-four-stacks", "tiny-three-stacks-match-all")


def reference(name):
    model = load_model(DATA / f"{name}.pytorch", match_every_stack=name.endswith("match-all"))
    return model, np.load(DATA / f"{name}.npz")


def random_model(*variant, seed=0):
    """A model whose weights are large enough that its state affects its frames."""
    torch.manual_seed(seed)
    model = Mtu(Variant(*variant)).requires_grad_(False)
    for name, weight in model.named_parameters():
        if name.endswith("weight") and not name.startswith("out"):
            weight.mul_(1.8)
    # Without this, all cells would look alike, and rounding would decide each match.
    for layer in model.motion_layer:
        layer[0].weight.sub_(layer[0].weight.mean((2, 3), keepdim=True)).mul_(8)
        layer[0].bias.zero_()
    return model


def saved_onnx(model, path, *, fp16=False):
    path.write_bytes(export_step(model, fp16=fp16).SerializeToString())
    return path


def panning(count, height=36, width=48, *, photo="astronaut", speed=4, top=120):
    picture = getattr(skimage.data, photo)()
    return [picture[top : top + height, 40 + speed * i :][:, :width].copy() for i in range(count)]


def two_shots(height=72, width=96):
    return panning(7, height, width), panning(8, height, width, photo="coffee")


def as_type(frames, dtype):
    if dtype == np.float32:
        return [frame / np.float32(255) for frame in frames]
    return [frame.astype(dtype) * (np.iinfo(dtype).max // 255) for frame in frames]


def in_pytorch(model, frames):
    tensors = [torch.from_numpy(frame[None]).permute(0, 3, 1, 2) for frame in frames]
    return np.array(
        [step.state.restored[0].permute(1, 2, 0).numpy() for step in model.run_clip(tensors)]
    )


def psnr(a, b, peak=255):
    error = np.mean(np.square(np.asarray(a, float) - np.asarray(b, float)))
    return 10 * np.log10(peak**2 / max(error, 1e-20))
