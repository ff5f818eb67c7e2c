"""Drawn pictures, for what a few photographs lack: text, hard edges, skies and flat colour."""

import string

import cv2
import numpy as np

from ._pairs import Image


def drawn_picture(rng: np.random.Generator, side: int) -> Image:
    def colour() -> list[float]:
        if rng.random() < 0.2:
            return [float(rng.choice([0, 255]))] * 3
        return [float(value) for value in (rng.uniform(0, 255) + rng.normal(0, 35, 3)).clip(0, 255)]

    large = 2 * side  # drawn large and shrunk, for smooth edges
    corners = [colour()] * 4 if rng.random() < 0.5 else [colour() for _ in range(4)]
    picture = cv2.resize(np.array(corners, np.uint8).reshape(2, 2, 3), (large, large))
    for _ in range(rng.choice([0, 30, 300, 1500], p=[0.1, 0.2, 0.3, 0.4])):
        x, y = rng.integers(0, large, 2).tolist()
        width, height = np.minimum(6 / rng.uniform(0.01, 1, 2), 300).astype(int).tolist()
        match rng.integers(4):
            case 0:
                cv2.ellipse(
                    picture, ((x, y), (2 * width, height), rng.uniform(0, 180)), colour(), -1
                )
            case 1:
                cv2.rectangle(picture, (x, y), (x + 2 * width, y + 2 * height), colour(), -1)
            case 2:
                end = (rng.normal((x, y), 5 * width)).astype(int).tolist()
                cv2.line(picture, (x, y), end, colour(), int(rng.integers(1, 6)))
            case _:
                text = "".join(rng.choice(list(string.ascii_letters + string.digits + "  "), 9))
                scale = rng.uniform(0.7, 3)
                cv2.putText(
                    picture, text, (x, y), int(rng.integers(5)), scale, colour(), int(2 * scale)
                )
    return cv2.resize(picture, (side, side), interpolation=cv2.INTER_AREA)  # type: ignore[return-value]
