"""A quick score during training, on the middle of a few held-out frames."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from mtu_export._model import Mtu
from mtu_runtime._format import CELL

from ._footage import checked_size
from ._metrics import psnr
from ._pairs import PairedClip, read_image

_MOST_CLIPS, _MOST_FRAMES = 4, 10
_CROP = (256, 384)


class Validation:
    def __init__(self, pairs: Sequence[PairedClip]) -> None:
        self._clips = []
        for pair in pairs[:: -(-len(pairs) // _MOST_CLIPS)]:
            start = PairedClip(pair.name, pair.blurry[:_MOST_FRAMES], pair.sharp[:_MOST_FRAMES])
            checked_size(start, CELL)
            self._clips.append(([*map(_middle, start.blurry)], [*map(_middle, start.sharp)]))

    def gain(self, model: Mtu) -> float:
        """Mean PSNR over that of the blurry input, in dB."""
        device = model.out.weight.device
        gains = []
        for blurry, sharp in self._clips:
            steps = model.run_clip([frame.to(device) for frame in blurry])
            for step, before, truth in zip(steps, blurry, sharp, strict=True):
                after = step.state.restored.cpu()
                gains.append(
                    psnr(after.numpy(), truth.numpy()) - psnr(before.numpy(), truth.numpy())
                )
        return float(np.mean(gains))


def _middle(path: Path) -> Tensor:
    image = read_image(path)
    height, width = np.minimum(image.shape[:2], _CROP) // CELL * CELL
    top, left = (image.shape[0] - height) // 2, (image.shape[1] - width) // 2
    crop = torch.from_numpy(image[None, top : top + height, left : left + width])
    return crop.permute(0, 3, 1, 2) / 255
