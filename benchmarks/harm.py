"""harm.py CHECKPOINT...: the worst frame's gain under changing light and titles, in decibels."""

from collections.abc import Iterator
from pathlib import Path

import cv2
import numpy as np
import skimage.data

from mtu_export._checkpoint import load_model
from mtu_runtime import Session
from mtu_runtime._commands.launching import run_command
from mtu_train._scoring.checkpoints import exported
from mtu_train._scoring.metrics import psnr
from mtu_train._synthesis.camera import Camera
from mtu_train._synthesis.filming import Layer, film, random_path

FRAMES, SIZE = 16, (224, 160)
TIMES = np.arange(FRAMES).reshape(-1, 1, 1, 1)
_BLACK_ENOUGH = 50.0  # decibels: an error this small cannot be seen, and a black frame has none


def titled(frames: np.ndarray, shown: np.ndarray) -> np.ndarray:
    marked = np.rint(frames).astype(np.uint8)
    for frame in marked:
        for colour, thickness in (((0, 0, 0), 3), ((255, 255, 255), 1)):
            cv2.putText(frame, "Mind the step, please", (14, 130), 0, 0.6, colour, thickness, 16)
    return np.where(shown, marked, frames)


def changed(frames: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    fade = np.clip((13 - TIMES) / 9, 0, 1)
    yield "steady light", frames
    yield "one flash", frames * np.where(TIMES == 7, 2.5, 0.8)
    yield "strobe", frames * np.where(TIMES % 3 == 1, 1, 0.25)
    yield "fade out", frames * fade
    yield "fade in", frames * fade[::-1]
    yield "fade to white", 255 - (255 - frames) * fade
    yield "dissolve", frames * fade + frames[:, ::-1, ::-1] * (1 - fade)
    yield "title", titled(frames, (TIMES >= 5) & (TIMES < 10))


def main(checkpoints: list[Path]) -> None:
    camera, rng = Camera(), np.random.default_rng(5)
    photos = skimage.data.astronaut(), skimage.data.stereo_motorcycle()[0]  # never trained on
    layers = [Layer(camera.to_light(photo), random_path(rng, FRAMES, 9)) for photo in photos]
    clips = [film(rng, [layer], camera, FRAMES, SIZE) for layer in layers]
    for checkpoint in checkpoints:
        worst: dict[str, float] = {}
        with exported(load_model(checkpoint)) as path, Session(path, device="cpu") as session:
            for clip in clips:
                both = (changed(frames.astype(float)) for frames in (clip.blurry, clip.sharp))
                for (name, blurry), (_, sharp) in zip(*both, strict=True):
                    given = np.rint(blurry.clip(0, 255)).astype(np.uint8)
                    for *pictures, truth in zip(given, session.process(given), sharp, strict=True):
                        before, after = (
                            min(psnr(p / 255, truth.clip(0, 255) / 255), _BLACK_ENOUGH)
                            for p in pictures
                        )
                        worst[name] = min(worst.get(name, np.inf), after - before)
        print(checkpoint.name, *(f"{name} {gain:+.1f}" for name, gain in worst.items()), sep=", ")


if __name__ == "__main__":
    run_command(main)
