"""The model card's figures for a checkpoint, on one clip of pairs."""

import tempfile
from collections.abc import Iterable
from itertools import repeat
from pathlib import Path

import cv2
import numpy as np
import torch
from torch import Tensor

from mtu_export._checkpoint import load_model
from mtu_export._graph import export_step
from mtu_export._matching import Aligner
from mtu_export._model import Mtu, window_at
from mtu_runtime import Session
from mtu_runtime._commands.launching import run_command
from mtu_train._material.pairs import find_pairs, read_image
from mtu_train._scoring.hard_inputs import convolutions, hard_clips, peak_activations, tensors
from mtu_train._scoring.metrics import psnr


class Unmoved(Aligner):
    def match(self, features: Tensor, previous_features: Tensor) -> Tensor:
        return torch.zeros_like(features[:, :2]).long()


def mean_psnr(pictures: Iterable[np.ndarray], truths: Iterable[np.ndarray]) -> float:
    unit = np.float32(255)
    return float(
        np.mean([psnr(a / unit, b / unit) for a, b in zip(pictures, truths, strict=False)])
    )


def pictures(restored: Iterable[Tensor]) -> list[np.ndarray]:
    return [(255 * frame[0].permute(1, 2, 0)).round().byte().numpy() for frame in restored]


def round_to_fp16(model: Mtu) -> None:
    for layer in convolutions(model).values():
        layer.register_forward_pre_hook(lambda _, given: given[0].half().float())
        layer.register_forward_hook(lambda _, __, result: result.half().float())


@torch.no_grad()
def main(checkpoint: Path, pairs: Path, sheet: Path | None = None) -> None:
    """With --sheet FILE.png, the hard inputs are saved above their results, to look at."""
    model, clip = load_model(checkpoint), find_pairs(pairs)[0]
    blurry, sharp = ([*map(read_image, paths)] for paths in (clip.blurry, clip.sharp))
    before, frames = mean_psnr(blurry, sharp), tensors(blurry)

    def print_gain(label: str, restored: Iterable[np.ndarray]) -> None:
        print(f"{label:34}{mean_psnr(restored, sharp) - before:+.3f} dB", flush=True)

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.onnx"
        path.write_bytes(export_step(model, fp16=True).SerializeToString())
        session = Session(path, device="cpu")
    print_gain("gain, FP16 export", session.process(blurry))
    print(f"sharp frames, from their input    {mean_psnr(session.process(sharp), sharp):.1f} dB")
    still = sharp[0][200:380, 400:720]
    levels = [mean_psnr([frame], [still]) for frame in session.process(repeat(still, 600))]
    print(
        f"still, frames 1, 100 and 600      {levels[0]:.1f}, {levels[99]:.1f}, {levels[-1]:.1f} dB"
    )
    hard = hard_clips()
    results = {name: list(session.process(given)) for name, given in hard.items()}
    for name, given in hard.items():
        print(f"{name + ', from its input':34}{mean_psnr(results[name], given):.1f} dB")
    if sheet:
        rows = [np.hstack([given[12] for given in side.values()]) for side in (hard, results)]
        cv2.imwrite(str(sheet), np.vstack(rows)[..., ::-1])

    windows = ([frames[i] for i in window_at(time, len(frames))] for time in range(len(frames)))
    print_gain("state reset at every frame", pictures(model(w).state.restored for w in windows))
    print_gain(
        "displacements zero", pictures(s.state.restored for s in model.run_clip(frames, Unmoved()))
    )
    print_gain("FP32 in PyTorch", pictures(s.state.restored for s in model.run_clip(frames)))
    round_to_fp16(model)
    print_gain(
        "every layer rounded to FP16", pictures(s.state.restored for s in model.run_clip(frames))
    )
    peaks = peak_activations(model, (*hard.values(), [still] * 30, sharp[:3]))
    print(f"largest activation                {max(map(max, peaks.values())):.0f}")


if __name__ == "__main__":
    run_command(main)
