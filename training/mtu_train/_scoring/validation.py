"""A quick score during training, on the middle of a few held-out frames."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from mtu_export.internal import Mtu
from mtu_runtime.internal.model_format import CELL

from .._material.files import checked_size
from .._material.pairs import PairedClip, read_image
from .metrics import psnr

_MOST_CLIPS, _MOST_FRAMES = 4, 10
_CROP = (256, 384)


class Validation:
    def __init__(self, pairs: Sequence[PairedClip]) -> None:
        self._clips = []
        for pair in pairs[:: -(-len(pairs) // _MOST_CLIPS)]:
            start = PairedClip(pair.name, pair.blurry[:_MOST_FRAMES], pair.sharp[:_MOST_FRAMES])
            checked_size(start, CELL)
            self._clips.append(([*map(_middle, start.blurry)], [*map(_middle, start.sharp)]))

    def report(self, model: Mtu) -> str:
        """The mean PSNR over that of the blurry input, and each clip's."""
        gains = [_gain(model, *clip) for clip in self._clips]
        each = ", ".join(f"{gain:+.2f}" for gain in gains)
        return f"{np.mean(gains):+.2f} dB" + f" ({each})" * (len(gains) > 1)


def _gain(model: Mtu, blurry: Sequence[Tensor], sharp: Sequence[Tensor]) -> float:
    steps = model.run_clip([frame.to(model.out.weight.device) for frame in blurry])
    gains = [
        psnr(step.state.restored.cpu().numpy(), truth.numpy()) - psnr(given.numpy(), truth.numpy())
        for step, given, truth in zip(steps, blurry, sharp, strict=True)
    ]
    return float(np.mean(gains))


def _middle(path: Path) -> Tensor:
    image = read_image(path)
    height, width = np.minimum(image.shape[:2], _CROP) // CELL * CELL
    top, left = (image.shape[0] - height) // 2, (image.shape[1] - width) // 2
    crop = torch.from_numpy(image[None, top : top + height, left : left + width])
    return crop.permute(0, 3, 1, 2) / 255
