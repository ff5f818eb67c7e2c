"""Scoring a model on blurry and sharp pairs."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mtu_runtime import MtuError
from mtu_runtime.internal.commands import progress_bar
from mtu_runtime.internal.model_format import CELL

from .._material.files import checked_size
from .._material.pairs import PairedClip, find_pairs, read_image
from .metrics import SSIM_WINDOW
from .restoring import Restorer, motion_scores, picture_scores

Scores = dict[str, dict[str, float]]  # by row, then by measure


def checked_pairs(folder: Path) -> list[PairedClip]:
    clips = find_pairs(folder)
    for clip in clips:
        if min(checked_size(clip)) < CELL * SSIM_WINDOW:
            raise MtuError(
                f"'{clip.blurry[0]}' is too small for SSIM. Give sides of {CELL * SSIM_WINDOW} "
                "pixels or more."
            )
    return clips


def pairs_report(restore: Restorer, clips: Sequence[PairedClip]) -> dict[str, Any]:
    with progress_bar("frames") as progress:
        task = progress.add_task("Scoring", total=sum(len(clip.sharp) for clip in clips))
        by_clip = defaultdict(list)
        for clip in clips:
            for scores in _score_clip(restore, clip):
                by_clip[clip.name].append(scores)
                progress.advance(task)
    every = [scores for frames in by_clip.values() for scores in frames]
    report: dict[str, Any] = {"frames": len(every), **_means(every)}
    report["gain"] = {
        key: value - report["input"][key] for key, value in report["restored"].items()
    }
    report["clips"] = {name: _means(frames) for name, frames in by_clip.items()}
    return report


def _score_clip(restore: Restorer, clip: PairedClip) -> Iterator[Scores]:
    earlier = None
    for result, *paths in zip(restore(clip), clip.blurry, clip.sharp, strict=True):
        blurry, sharp = (read_image(path) / np.float32(255) for path in paths)
        saved = np.rint(result.frame * 255) / np.float32(255)  # as an 8-bit file would hold it
        scores = {"input": picture_scores(blurry, sharp), "restored": picture_scores(saved, sharp)}
        if earlier is not None and result.displacement is not None:
            scores["motion_unaligned"] = motion_scores(sharp, earlier, 0 * result.displacement)
            scores["motion_compensated"] = motion_scores(sharp, earlier, result.displacement)
        earlier = sharp
        yield scores


def _means(frames: list[Scores]) -> Scores:
    rows = {row: measures for scores in frames for row, measures in scores.items()}
    return {
        row: {key: float(np.mean([s[row][key] for s in frames if row in s])) for key in measures}
        for row, measures in rows.items()
    }
