"""Running a checkpoint, which needs PyTorch. Scoring an exported model does not."""

import copy
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path

import numpy as np
import torch

from mtu_export.internal import Mtu, export_step
from mtu_runtime.internal.sessions import padded_to_cells

from .._material.pairs import PairedClip, read_image
from .restoring import Restored


def restore_in_pytorch(model: Mtu, clip: PairedClip) -> Iterator[Restored]:
    height, width = read_image(clip.blurry[0]).shape[:2]

    @lru_cache(5)
    def tensor(index: int) -> torch.Tensor:
        picture = padded_to_cells(read_image(clip.blurry[index]) / np.float32(255))
        return torch.from_numpy(picture[None]).permute(0, 3, 1, 2).to(model.out.weight.device)

    for step in model.run_stream(tensor, len(clip.blurry)):
        pixels = step.state.restored[0, :, :height, :width].permute(1, 2, 0).contiguous()
        displacement = step.displacements[max(model.variant.live_matches - 1, 0)]
        yield Restored(pixels.cpu().numpy(), displacement.cpu().numpy())


@contextmanager
def exported(model: Mtu) -> Iterator[Path]:
    """The model as a temporary ONNX file."""
    graph = export_step(copy.deepcopy(model).cpu(), fp16=False)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.onnx"
        path.write_bytes(graph.SerializeToString())
        yield path
