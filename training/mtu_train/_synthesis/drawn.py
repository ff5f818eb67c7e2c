"""Drawn pictures, for what a few photographs lack: text, flat colour, strands and posts."""

import string

import cv2
import numpy as np

from .._material.pairs import Image
from .._material.training_clip import Floats
from .chance import sometimes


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
                text, scale = _words(rng, 9), rng.uniform(0.7, 3)
                cv2.putText(
                    picture, text, (x, y), int(rng.integers(5)), scale, colour(), int(2 * scale)
                )
    return cv2.resize(picture, (side, side), interpolation=cv2.INTER_AREA)  # type: ignore[return-value]


def drawn_strands(rng: np.random.Generator, background: Image) -> Image:
    """Hair, petals or grass, which fan out from a point. A distant point makes them parallel.

    They look like motion blur, so a network that has met few of them breaks them into blotches.
    """
    size = np.array(background.shape[1::-1])
    result = cv2.GaussianBlur(background, (0, 0), rng.uniform(0.3, 5))
    origin = rng.normal(size / 2, size * rng.uniform(0.3, 2))
    tint = (rng.uniform(40, 230) + rng.normal(0, rng.choice([15, 80]), 3)).clip(0, 255)
    length, thickness = np.exp(rng.uniform(np.log((25, 2)), np.log((200, 10))))
    contrast, disorder, cover = rng.uniform((10, 0.02, 0.5), (60, 0.2, 4))
    for middle in rng.uniform(0, size, (int(cover * size.prod() / length / thickness), 2)):
        x, y = middle - origin
        angle = np.degrees(rng.normal(np.arctan2(y, x), disorder))
        axes = rng.uniform(0.5, 1.5, 2) * (length, thickness)
        colour = (tint + rng.normal(0, contrast)).clip(0, 255).tolist()
        cv2.ellipse(result, (middle, axes, angle), colour, -1, cv2.LINE_AA)
    # Strands are the most like blur if they are shaded along their length, and a little soft.
    spots = int(rng.integers(10, 60))
    shade = cv2.resize(rng.normal(1, rng.uniform(0, 0.15), (spots, spots)), size.tolist())
    soft = cv2.GaussianBlur(result * shade[..., None], (0, 0), rng.uniform(0.5, 2))
    return cv2.convertScaleAbs(soft)  # type: ignore[return-value]


def drawn_posts(rng: np.random.Generator, background: Image, widest: float) -> Image:
    """Upright posts whose faces darken in turn, towards a dim background. Most hold a plain board.

    They look like blurred edges, so a network that has met few of them eats half their width.
    """
    dim, contrast = rng.uniform((20, 0.03), (100, 0.3))
    soft = cv2.GaussianBlur(background, (0, 0), rng.uniform(0.3, 1.5))
    result = (dim + contrast * (soft - np.mean(soft))).astype(np.float32)
    y, x = np.indices(background.shape[:2], np.float32)
    for _ in range(rng.integers(3, 6)):
        top, left = rng.integers(background.shape[:2]).tolist()
        across = x - left + rng.normal(0, 0.15) * (y - top)
        width, board = widest * rng.uniform(0.5, 1), sometimes(rng, 0.85, 40, 120)
        covered = (-board < across) & (across < width) & (np.abs(y - top) < rng.uniform(100, 450))
        faces = rng.choice([1, 2, 2, 3, 4, 20])  # the most make it round
        shades = np.linspace(rng.uniform(130, 240), dim, faces + 2)
        shades += rng.normal(0, 25 / faces, faces + 2)
        face = np.ceil(across[covered].clip(0) / width * faces).astype(int)  # 0 is the board
        result[covered] = shades[face, None] * rng.normal(1, 0.04, 3)
    smooth = cv2.GaussianBlur(result, (0, 0), rng.uniform(0.6, 1.6))
    return np.array(smooth.clip(0, 255).round(), np.uint8)


def drawn_title(rng: np.random.Generator, height: int, width: int) -> Floats:
    """Lines of text, outlined, boxed or bare, and perhaps a logo, as premultiplied RGBA.

    They fill much of the picture, so that most patches meet one.
    """
    letters = np.zeros((2 * height, 2 * width), np.uint8)  # drawn large, for smooth edges
    scale, font = np.exp(rng.uniform(np.log(0.7), np.log(3.5))), int(rng.integers(5))
    thickness = max(round(scale * rng.uniform(1, 2.6)), 1)
    spacing = int(scale * rng.uniform(34, 70) + rng.uniform(0, 70))
    for baseline in range(int(rng.integers(spacing)), 2 * height, spacing):
        corner = (int(rng.integers(-width // 2, width // 2)), baseline)
        cv2.putText(letters, _words(rng, 40), corner, font, scale, (255,), thickness, cv2.LINE_AA)
    if rng.random() < 0.3:
        centre, axes = rng.uniform(0, 2, 2) * (width, height), rng.uniform(30, 160, 2)
        cv2.ellipse(letters, (centre, axes, 0), (255,), int(rng.choice([-1, 4, 10])), cv2.LINE_AA)  # type: ignore[arg-type]
    margin = int(rng.choice([0, 2, 4, 20], p=[0.3, 0.3, 0.25, 0.15]))  # the widest is a box
    backing = cv2.dilate(letters, np.ones((2 * margin + 1, 2 * margin + 1), np.uint8))
    front, back = (
        cv2.resize(mask, (width, height), interpolation=cv2.INTER_AREA)[..., None] / 255
        for mask in (letters, backing)
    )
    ink = np.full(3, rng.uniform(225, 255)) if rng.random() < 0.65 else rng.uniform(0, 255, 3)
    paper = np.zeros(3) if rng.random() < 0.8 else rng.uniform(0, 255, 3)
    title = np.concatenate([front * ink + (back - front) * paper, back], 2, dtype=np.float32)
    return title * np.float32(1 if rng.random() < 0.8 else rng.uniform(0.3, 0.9))


def _words(rng: np.random.Generator, length: int) -> str:
    return "".join(rng.choice(list(string.ascii_letters + string.digits + " " * 8), length))
