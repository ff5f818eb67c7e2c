"""mtu-eval."""

import json
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import torch
from typer import Argument, Option

from mtu_export._checkpoint import load_model
from mtu_export._model import Mtu
from mtu_runtime import Engine, MtuError
from mtu_runtime._console import progress_bar
from mtu_runtime._format import CELL
from mtu_runtime._loading import is_plan
from mtu_runtime._options import (
    Device,
    DeviceOption,
    GpuOption,
    JsonOption,
    ThreadsOption,
    open_engine,
)

from ._devices import torch_device
from ._footage import checked_size
from ._metrics import SSIM_WINDOW
from ._pairs import PairedClip, find_pairs, read_image
from ._scoring import motion_scores, picture_scores, restore

Scores = dict[str, dict[str, float]]  # by row, then by measure


def evaluate(
    files: Annotated[
        list[Path],
        Argument(
            metavar="[MODEL] PAIRS", help="A checkpoint, ONNX file or plan, and a folder of pairs."
        ),
    ],
    match_every_stack: Annotated[
        bool, Option("--match-every-stack", help="The checkpoint matches in each stack.")
    ] = False,
    device: DeviceOption = Device.auto,
    gpu: GpuOption = 0,
    threads: ThreadsOption = None,
    as_json: JsonOption = False,
) -> None:
    """Score a model on blurry and sharp pairs, beside the blurry input."""
    if len(files) > 2:
        raise MtuError(f"Got {len(files)} names, not [MODEL] PAIRS. Put the clips in one folder.")
    path = files[0] if len(files) == 2 else None
    clips = find_pairs(files[-1])
    for clip in clips:
        if min(checked_size(clip)) < CELL * SSIM_WINDOW:
            raise MtuError(
                f"'{clip.blurry[0]}' is too small for SSIM. Give sides of {CELL * SSIM_WINDOW} "
                "pixels or more."
            )
    if threads:
        torch.set_num_threads(threads)
    with ExitStack() as stack:
        model: Mtu | Engine
        place = torch.device("cpu")
        if path is None or is_plan(path) or path.suffix.lower() == ".onnx":
            model = stack.enter_context(open_engine(path, device, gpu, threads, native=True))
        else:
            place = torch_device(device, gpu)
            model = load_model(path, match_every_stack=match_every_stack).to(place)
        progress = stack.enter_context(progress_bar("frames"))
        task = progress.add_task("Scoring", total=sum(len(clip.sharp) for clip in clips))
        by_clip = defaultdict(list)
        for clip in clips:
            for scores in _score_clip(model, clip, place):
                by_clip[clip.name].append(scores)
                progress.advance(task)
    every = [scores for frames in by_clip.values() for scores in frames]
    report: dict[str, Any] = {"frames": len(every), **_means(every)}
    report["gain"] = {
        key: value - report["input"][key] for key, value in report["restored"].items()
    }
    report["clips"] = {name: _means(frames) for name, frames in by_clip.items()}
    print(json.dumps(report) if as_json else "\n".join(_lines(report)))


def _score_clip(model: Mtu | Engine, clip: PairedClip, place: torch.device) -> Iterator[Scores]:
    earlier = None
    for result, *paths in zip(restore(model, clip, place), clip.blurry, clip.sharp, strict=True):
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


def _lines(report: dict[str, Any]) -> Iterator[str]:
    yield (
        f"Means of {report['frames']} frames. 'Aligned' is after the best translation, as in the "
        "paper."
    )
    yield f"{'':20}plain PSNR  plain SSIM  aligned PSNR  aligned SSIM"
    for row in ("input", "restored", "gain"):
        sign = "+" * (row == "gain")
        a, b, c, d = report[row].values()
        yield f"{row:20}{a:{sign}10.2f}{b:{sign}12.4f}{c:{sign}14.2f}{d:{sign}14.4f}"
    if "motion_compensated" in report:
        yield "Motion accuracy: the last sharp frame against this one, at quarter size."
        for row in ("unaligned", "compensated"):
            yield "{:20}{psnr:10.2f}{ssim:12.4f}".format(row, **report[f"motion_{row}"])
