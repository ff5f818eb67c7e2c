"""Speed against gain, by stack count and scale, and how well --scale auto chooses."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
import skimage.data
from quality import mean_psnr
from timing import race

from mtu_export._checkpoint import load_model
from mtu_export._graph import export_step
from mtu_runtime import Engine
from mtu_runtime._commands.launching import run_command
from mtu_train._material.pairs import find_pairs, read_image
from mtu_video._pixels.auto_scale import choose_scale

SCALES = tuple(Fraction(*ratio) for ratio in ((1, 1), (3, 4), (1, 2), (1, 3), (1, 4)))
PHOTO_SIZE = (400, 480)


class Footage(NamedTuple):
    blurry: Sequence[np.ndarray]
    sharp: Sequence[np.ndarray]

    def gain(self, engine: Engine, scale: Fraction) -> float:
        with engine.session(scale=float(scale), scene_cuts=False) as session:
            after = mean_psnr(session.process(self.blurry), self.sharp)
        return after - mean_psnr(self.blurry, self.sharp)


def read(pairs: Path, frames: int) -> Footage:
    clip = find_pairs(pairs)[0]
    return Footage(*([*map(read_image, paths[:frames])] for paths in (clip.blurry, clip.sharp)))


def shipped(stacks: int, threads: int) -> Engine:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.onnx"
        model = load_model(None, stacks=stacks)
        path.write_bytes(export_step(model, fp16=True).SerializeToString())
        return Engine(path, device="cpu", threads=threads)


def print_table(footage: Footage, threads: int, rounds: int) -> None:
    engines = {stacks: shipped(stacks, threads) for stacks in (4, 2, 1)}
    rows = {
        f"{stacks} | {scale}": (engines[stacks], scale) for stacks in engines for scale in SCALES
    }
    pushes = {
        row: partial(engine.session(scale=float(scale)).push, footage.blurry[0])
        for row, (engine, scale) in rows.items()
    }
    seconds = race(pushes, rounds, warm_up=3)  # the first two frames run no step
    print("| Stacks | Scale | ms | Speed | Gain, dB |\n|--:|--:|--:|--:|--:|")
    for row, taken in seconds.items():
        speed, gain = seconds["2 | 1"] / taken, footage.gain(*rows[row])
        print(f"| {row} | {1000 * taken:.0f} | {speed:.1f}× | {gain:+.2f} |", flush=True)


def pan(photo: str, speed: int, frames: int) -> Footage:
    """A photograph, with the shutter open for the whole of each frame."""
    sharp = getattr(skimage.data, photo)()[: PHOTO_SIZE[0]]
    sharp = np.hstack([sharp, sharp[:, ::-1]] * (1 + speed * frames // PHOTO_SIZE[1]))
    lefts = range(speed, speed * (frames + 1), speed)
    pictures = cv2.blur(sharp, (speed | 1, 1)), sharp
    return Footage(*([whole[:, at : at + PHOTO_SIZE[1]] for at in lefts] for whole in pictures))


def auto_cases(
    clips: dict[str, Footage], frames: int
) -> Iterator[tuple[str, Sequence[np.ndarray], Footage, Fraction]]:
    """A name, the frames to choose from, the footage to score, and the rival of full size."""
    for name, clip in clips.items():
        yield name, clip.blurry, clip, Fraction(1, 2)
        large = [
            [cv2.resize(f, None, fx=3, fy=3, interpolation=cv2.INTER_CUBIC) for f in side]
            for side in clip
        ]
        height, width = clip.blurry[0].shape[:2]
        middle = Footage(*([f[height:-height, width:-width] for f in side] for side in large))
        yield f"{name} enlarged 3 times, scored on its middle", large[0], middle, Fraction(1, 3)
    for speed in (36, 8):
        for photo in ("astronaut", "coffee"):
            clip = pan(photo, speed, frames)
            yield f"{photo} at {speed} pixels a frame", clip.blurry, clip, Fraction(1, 2)


def print_auto(clips: dict[str, Footage], threads: int, frames: int) -> None:
    engine = shipped(2, threads)
    for name, sample, footage, rival in auto_cases(clips, frames):
        choice = choose_scale(pairwise(sample))
        gains = {scale: footage.gain(engine, scale) for scale in {SCALES[0], rival, choice.scale}}
        listed = ", ".join(f"{gains[scale]:+.2f} dB at {scale}" for scale in sorted(gains)[::-1])
        lost = max(gains.values()) - gains[choice.scale]
        print(f"{name}: {listed}. {choice} It loses {lost:.2f} dB.", flush=True)


def main(
    pairs: list[Path],
    auto: bool = False,
    frames: int = 10,
    threads: int = os.cpu_count() or 1,
    rounds: int = 5,
) -> None:
    """The table is for the first clip of pairs. --auto tries every clip, and some pans."""
    if auto:
        print_auto({path.name: read(path, frames) for path in pairs}, threads, frames)
    else:
        print_table(read(pairs[0], frames), threads, rounds)


if __name__ == "__main__":
    run_command(main)
