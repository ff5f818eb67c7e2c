"""Running a checkpoint or an exported model over a clip, and scoring what comes out."""

import copy
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from mtu_export.internal import Mtu, export_step, warp
from mtu_runtime import Engine
from mtu_runtime.internal.checking import steps_of
from mtu_runtime.internal.model_format import CELL, DISPLACEMENT
from mtu_runtime.internal.sessions import FrameOptions

from .._material.pairs import PairedClip, read_image
from .._material.training_clip import Floats
from .metrics import aligned, psnr, ssim


class Restored(NamedTuple):
    frame: Floats
    displacement: Tensor | None  # 1×2×H/4×W/4; a one-stack export or a scaled run has none


def restore(
    model: Mtu | Engine, clip: PairedClip, frame_options: FrameOptions
) -> Iterator[Restored]:
    frames = (read_image(path) / np.float32(255) for path in clip.blurry)
    if isinstance(model, Engine):
        has_motion = model.info.stacks > 1 and frame_options.scale == 1
        wanted = [DISPLACEMENT] if has_motion else []
        for frame, outputs in steps_of(
            model, frames, wanted, scale=frame_options.scale, strength=frame_options.strength
        ):
            moves = outputs.get(DISPLACEMENT)
            yield Restored(frame, None if moves is None else torch.tensor(moves))
        return
    height, width = read_image(clip.blurry[0]).shape[:2]

    @lru_cache(5)
    def tensor(index: int) -> Tensor:
        return _padded(read_image(clip.blurry[index]) / np.float32(255)).to(model.out.weight.device)

    for step in model.run_stream(tensor, len(clip.blurry)):
        pixels = step.state.restored[0, :, :height, :width].permute(1, 2, 0).contiguous()
        yield Restored(
            pixels.cpu().numpy(), step.displacements[max(model.variant.live_matches - 1, 0)].cpu()
        )


@contextmanager
def exported(model: Mtu) -> Iterator[Path]:
    """The model as a temporary ONNX file."""
    graph = export_step(copy.deepcopy(model).cpu(), fp16=False)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.onnx"
        path.write_bytes(graph.SerializeToString())
        yield path


def picture_scores(picture: Floats, truth: Floats) -> dict[str, float]:
    shifted = aligned(picture, truth)
    return {
        "psnr": psnr(picture, truth),
        "ssim": ssim(picture, truth),
        "aligned_psnr": psnr(*shifted),
        "aligned_ssim": ssim(*shifted),
    }


def motion_scores(truth: Floats, earlier_truth: Floats, displacement: Tensor) -> dict[str, float]:
    """The last sharp frame at quarter size, moved by the displacements, against this one."""
    now, before = (F.avg_pool2d(_padded(picture), CELL) for picture in (truth, earlier_truth))
    target, moved = (
        t[0].permute(1, 2, 0).contiguous().numpy() for t in (now, warp(before, displacement, 1))
    )
    return {"psnr": psnr(moved, target), "ssim": ssim(moved, target)}


def _padded(picture: Floats) -> Tensor:
    tensor = torch.from_numpy(picture[None]).permute(0, 3, 1, 2)
    return F.pad(tensor, (0, -picture.shape[1] % CELL, 0, -picture.shape[0] % CELL), "replicate")
