"""Clips unlike camera footage, and how high a model's activations rise on them."""

from collections.abc import Iterable, Sequence

import cv2
import numpy as np
import torch
from torch import Tensor, nn

from mtu_export.internal import Mtu


def hard_clips() -> dict[str, list[np.ndarray]]:
    rng, blank = np.random.default_rng(0), np.zeros((144, 320, 3), np.uint8)
    sky = np.linspace((70, 120, 200), (150, 180, 230), 144)[:, None] + rng.normal(0, 1, blank.shape)
    coded = cv2.imencode(".jpg", sky.astype(np.uint8), [cv2.IMWRITE_JPEG_QUALITY, 25])[1]
    text = blank + 255
    for row in range(7):
        cv2.putText(
            text, "The quick brown fox 0123456789", (2, 18 + 20 * row), row % 4, 0.55, (0, 0, 0)
        )
    scenes = {
        "black": blank,
        "white": blank + 255,
        "sky": np.asarray(cv2.imdecode(coded, 1)),
        "text": text,
    }
    clips = {
        name: [scene[:, 3 * i : 3 * i + 256].copy() for i in range(20)]
        for name, scene in scenes.items()
    }
    return clips | {"noise": list(rng.integers(0, 256, (20, 144, 256, 3), np.uint8))}


def tensors(frames: Sequence[np.ndarray]) -> list[Tensor]:
    return [torch.from_numpy(frame[None]).permute(0, 3, 1, 2) / 255 for frame in frames]


def convolutions(model: Mtu) -> dict[str, nn.Module]:
    kinds = (nn.Conv2d, nn.ConvTranspose2d)
    return {name: layer for name, layer in model.named_modules() if isinstance(layer, kinds)}


def peak_activations(
    model: Mtu, clips: Iterable[Sequence[np.ndarray]]
) -> dict[str, tuple[float, float]]:
    """Each convolution's largest input and largest output."""
    names = {layer: name for name, layer in convolutions(model).items()}
    peaks = dict.fromkeys(names.values(), (0.0, 0.0))

    def watch(layer: nn.Module, given: tuple[Tensor], result: Tensor) -> None:
        into, out_of = peaks[names[layer]]
        peaks[names[layer]] = (
            max(into, float(given[0].abs().max())),
            max(out_of, float(result.abs().max())),
        )

    hooks = [layer.register_forward_hook(watch) for layer in names]
    for clip in clips:
        for _ in model.run_clip(tensors(clip)):
            pass
    for hook in hooks:
        hook.remove()
    return peaks
