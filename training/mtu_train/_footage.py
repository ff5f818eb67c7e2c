"""The user's training material, and random clips made from it."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from itertools import islice
from pathlib import Path

import av
import cv2
import numpy as np

from mtu_runtime._errors import MtuError
from mtu_runtime._video.image_names import IMAGE_SUFFIXES, natural_order

from ._clip import Clip, estimate_flow
from ._degrade import degraded
from ._drawn import drawn_picture
from ._pairs import Image, PairedClip, folders_under, read_image
from ._synthesis import Layer, blur_along_motion, cut_out, film, random_path, to_light

CLIP_FRAMES = 13
_VIDEO_SUFFIXES = {".mp4", ".mov", ".mkv", ".avi", ".webm", ".m4v", ".mts", ".y4m"}
_PHOTO_SIDE = 2000  # larger photographs are seldom sharp at the level of a pixel


def find_sharp(roots: Sequence[Path]) -> tuple[list[Path], list[Path]]:
    """The photographs and the videos among these files and folders."""
    photos, videos = [], []
    for root in roots:
        files = [path for folder in folders_under(root) for path in folder.iterdir()] or [root]
        files = sorted((path for path in files if path.is_file()), key=natural_order)
        found = [path for path in files if path.suffix.lower() in IMAGE_SUFFIXES | _VIDEO_SUFFIXES]
        if not found:
            raise MtuError(f"'{root}' holds no sharp pictures or videos. Check the path.")
        photos += [path for path in found if path.suffix.lower() in IMAGE_SUFFIXES]
        videos += [path for path in found if path.suffix.lower() in _VIDEO_SUFFIXES]
    return photos, videos


def checked_size(clip: PairedClip, least: int = 1) -> tuple[int, int]:
    """The height and width that every picture of the clip must have."""
    paths = (*clip.blurry, *clip.sharp)
    with ThreadPoolExecutor() as pool:
        sizes = list(pool.map(lambda path: read_image(path).shape[:2], paths))
    height, width = sizes[0]
    for path, size in zip(paths, sizes, strict=True):
        if size != (height, width):
            raise MtuError(
                f"'{path}' is {size[1]}x{size[0]}, but '{paths[0]}' is {width}x{height}. "
                "Give a clip's pictures one size."
            )
    if min(height, width) < least:
        raise MtuError(
            f"'{paths[0]}' is {width}x{height}, smaller than the {least}-pixel patches. "
            "Lower --patch, or leave the clip out."
        )
    return height, width


class Footage:
    """Makes clips of four kinds: `real`, `synthetic`, `sharp` and `still`."""

    def __init__(self, pairs: Sequence[PairedClip], sharp: Sequence[Path], patch: int) -> None:
        self.pairs = pairs
        self._photos, self._videos = find_sharp(sharp)
        self._patch = patch
        self._side = max(256, patch + 128)
        self._read = lru_cache(512)(read_image)
        self._read_photo = lru_cache(64)(_read_photo)
        for photo in self._photos:
            self._read_photo(photo)
        for video in self._videos:
            _read_video(video, 0.0)
        # By the root of their pixels, so that one long clip does not drown the others.
        sizes = [np.prod(checked_size(clip, patch)) * len(clip.sharp) for clip in pairs]
        self._pair_odds = np.sqrt(sizes) / np.sqrt(sizes).sum()

    def clip(self, rng: np.random.Generator, kind: str, *, rescale: bool) -> Clip:
        if kind == "real":
            return self._real(rng, rescale)
        if kind == "sharp" and self.pairs and rng.random() < 0.6:
            real = self._real(rng, rescale)
            clip = Clip(real.sharp, real.sharp, real.flow)
        elif kind == "still":
            clip = self._still(rng)
        else:
            exposure = 0.0 if kind == "sharp" else float(rng.triangular(0.2, 0.85, 1.0))
            from_video = self._videos and rng.random() < (0.5 if self._photos else 0.9)
            clip = self._from_video(rng, exposure) if from_video else self._filmed(rng, exposure)
        loudest = 4 if kind == "synthetic" else 12
        noise_level = loudest * rng.random() ** 2 if rng.random() < 0.35 else 0.0
        return degraded(rng, clip, keep_all=kind != "synthetic", noise_level=noise_level)

    def _real(self, rng: np.random.Generator, rescale: bool) -> Clip:
        pair = self.pairs[rng.choice(len(self.pairs), p=self._pair_odds)]
        start = rng.integers(max(len(pair.sharp) - CLIP_FRAMES, 0) + 1)
        paths = (
            *pair.blurry[start : start + CLIP_FRAMES],
            *pair.sharp[start : start + CLIP_FRAMES],
        )
        scale = rng.uniform(0.45, 1) if rescale and rng.random() < 0.55 else 1.0
        blurry, sharp = np.split(self._crop(rng, [self._read(path) for path in paths], scale), 2)
        return Clip(blurry, sharp, estimate_flow(sharp))

    def _from_video(self, rng: np.random.Generator, exposure: float) -> Clip:
        frames = _read_video(self._videos[rng.integers(len(self._videos))], rng.random())
        return blur_along_motion(self._crop(rng, frames, rng.uniform(0.5, 1)), exposure)

    def _filmed(self, rng: np.random.Generator, exposure: float) -> Clip:
        speed = float(np.clip(rng.lognormal(np.log(11), 0.7), 1, 36))
        camera = random_path(rng, CLIP_FRAMES, speed)
        highlight_gain = rng.uniform(1, 4) if rng.random() < 0.3 else 1.0
        layers = [Layer(to_light(self._picture(rng), highlight_gain), camera)]
        for _ in range(rng.choice(3, p=[0.55, 0.38, 0.07])):
            own = random_path(rng, CLIP_FRAMES, rng.uniform(1, 10))
            follows = rng.uniform(0.8, 1.3) if rng.random() < 0.8 else 0.0
            layers.append(Layer(cut_out(rng, to_light(self._picture(rng))), follows * camera + own))
        if len(layers) > 1 and rng.random() < 0.15:  # a camera on a tripod
            layers[0] = Layer(layers[0].light, 0 * camera)
        return film(layers, CLIP_FRAMES, exposure, (self._side, self._side))

    def _still(self, rng: np.random.Generator) -> Clip:
        picture = self._picture(rng)
        if rng.random() < 0.25:  # out of focus, which is not ours to change
            picture = cv2.GaussianBlur(picture, (0, 0), rng.uniform(0.5, 3))  # type: ignore[assignment]
        frames = np.repeat(self._crop(rng, [picture], 1.0), CLIP_FRAMES, 0)
        return Clip(frames, frames, 0 * estimate_flow(frames[:1]).repeat(CLIP_FRAMES, 0))

    def _picture(self, rng: np.random.Generator) -> Image:
        side = self._side + 192
        draw = rng.random()
        if draw < 0.12:
            return drawn_picture(rng, side)
        if self.pairs and (draw < 0.45 or not self._photos):
            pair = self.pairs[rng.choice(len(self.pairs), p=self._pair_odds)]
            picture = self._read(pair.sharp[rng.integers(len(pair.sharp))])
        elif self._photos:
            picture = self._read_photo(self._photos[rng.integers(len(self._photos))])
        else:
            picture = _read_video(self._videos[rng.integers(len(self._videos))], rng.random())[0]
        # Of two crops the busier one, since a blank wall teaches little.
        crops = [self._crop(rng, [picture], rng.uniform(0.4, 1), side)[0] for _ in range(2)]
        return max(crops, key=lambda crop: np.abs(np.diff(crop[::8, :, 1].astype(int))).mean())

    def _crop(
        self, rng: np.random.Generator, frames: Sequence[Image], scale: float, side: int = 0
    ) -> Image:
        """The same random region of each frame, shrunk by `scale` if a patch still fits."""
        side = side or self._side
        full = np.array(frames[0].shape[:2])
        scale = max(scale, min(side / full.min(), 1), self._patch / full.min())
        size = np.maximum(np.minimum(side, full * scale).astype(int) // 4 * 4, self._patch)
        region = np.minimum(np.rint(size / scale).astype(int), full)
        top, left = rng.integers(0, full - region + 1)
        crops = (frame[top : top + region[0], left : left + region[1]] for frame in frames)
        target = (int(size[1]), int(size[0]))
        return np.array(
            [cv2.resize(c, target, interpolation=cv2.INTER_AREA) for c in crops], np.uint8
        )


def _read_photo(path: Path) -> Image:
    photo = read_image(path)
    scale = min(_PHOTO_SIDE / max(photo.shape), 1)
    return cv2.resize(photo, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)  # type: ignore[return-value]


def _read_video(path: Path, position: float) -> list[Image]:
    """A clip's worth of frames from the key frame before `position`, a share of the duration."""
    try:
        with path.open("rb") as file, av.open(file, "r") as video:
            if position and video.duration:
                video.seek(int(position * video.duration))
            frames = islice(video.decode(video=0), CLIP_FRAMES)
            pictures = [frame.to_ndarray(format="rgb24").astype(np.uint8) for frame in frames]
    except (av.FFmpegError, OSError, IndexError):
        pictures = []
    if pictures:
        return pictures
    if position:
        return _read_video(path, 0.0)
    raise MtuError(f"'{path}' is not a video, or is damaged. Replace or remove it.")
