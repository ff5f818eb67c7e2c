"""Running an exported model over a clip, and scoring what comes out."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mtu_runtime import Engine
from mtu_runtime.internal.checking import steps_of
from mtu_runtime.internal.model_format import CELL, DISPLACEMENT
from mtu_runtime.internal.sessions import FrameOptions, padded_to_cells

from .._material.pairs import PairedClip, read_image
from .._material.training_clip import Floats
from .metrics import aligned, psnr, ssim


class Restored(NamedTuple):
    frame: Floats
    displacement: np.ndarray | None  # 1×2×H/4×W/4; a one-stack export or a scaled run has none


Restorer = Callable[[PairedClip], Iterator[Restored]]


def restore_in_engine(
    engine: Engine, frame_options: FrameOptions, clip: PairedClip
) -> Iterator[Restored]:
    frames = (read_image(path) / np.float32(255) for path in clip.blurry)
    has_motion = engine.info.stacks > 1 and frame_options.scale == 1
    wanted = [DISPLACEMENT] if has_motion else []
    for frame, outputs in steps_of(
        engine, frames, wanted, scale=frame_options.scale, strength=frame_options.strength
    ):
        yield Restored(frame, outputs.get(DISPLACEMENT))


def picture_scores(picture: Floats, truth: Floats) -> dict[str, float]:
    shifted = aligned(picture, truth)
    return {
        "psnr": psnr(picture, truth),
        "ssim": ssim(picture, truth),
        "aligned_psnr": psnr(*shifted),
        "aligned_ssim": ssim(*shifted),
    }


def motion_scores(
    truth: Floats, earlier_truth: Floats, displacement: np.ndarray
) -> dict[str, float]:
    """The last sharp frame at quarter size, moved by the displacements, against this one."""
    target, before = _cell_means(truth), _cell_means(earlier_truth)
    rows, columns = target.shape[:2]
    y, x = np.indices((rows, columns)) + displacement[0, ::-1]
    inside = (y >= 0) & (y < rows) & (x >= 0) & (x < columns)
    moved = before[y * inside, x * inside] * inside[..., None]
    return {"psnr": psnr(moved, target), "ssim": ssim(moved, target)}


def _cell_means(picture: Floats) -> Floats:
    whole = padded_to_cells(picture)
    means: Floats = whole.reshape(len(whole) // CELL, CELL, -1, CELL, 3).mean((1, 3))
    return means
