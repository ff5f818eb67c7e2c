"""Random clips made from the user's training material."""

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import TypeVar

import cv2
import numpy as np

from .._material.files import checked_size, read_photo
from .._material.material import Material
from .._material.pairs import Image, read_image
from .._material.sharp_video import SharpVideo
from .._material.training_clip import CLIP_FRAMES, Floats, TrainingClip, estimate_flow
from .camera import Camera, random_camera
from .chance import sometimes
from .compression import sometimes_compressed
from .curves import random_grade
from .drawn import drawn_picture, drawn_posts, drawn_strands
from .editing import sometimes_edited
from .filming import Layer, average_frames, blur_along_motion, cut_out, film, random_path

_LEAST_SCALE = 0.33  # a session's `scale` gives the model frames shrunk by area
_FASTER_MOTION_EXPOSURE = 0.6  # shorter ones move faster, or speed would always mean long blur
_MORE_POSTS_EXPOSURE = 0.25  # shorter ones show more posts, since there the shading must stay
_Item = TypeVar("_Item")


class Footage:
    """Makes clips of four kinds: `real`, `synthetic`, `sharp` and `still`."""

    def __init__(self, material: Material, patch: int) -> None:
        self.pairs, self._photos, self._videos = material.pairs, material.photos, material.videos
        self._with_runs = [v for v in self._videos if v.run_times and not v.high_speed]
        self._high_speed = [v for v in self._videos if v.run_times and v.high_speed]
        self._patch = patch
        self._side = max(256, patch + 128)
        self._read = lru_cache(512)(read_image)
        self._read_photo = lru_cache(64)(read_photo)
        for photo in self._photos:  # so that a damaged one is named before any work
            self._read_photo(photo)
        # A clip's odds grow with the root of its size, so that a long one cannot drown the others.
        sizes = [np.prod(checked_size(clip, patch)) * len(clip.sharp) for clip in self.pairs]
        self._pair_odds = np.sqrt(sizes) / np.sqrt(sizes).sum()

    def clip(self, rng: np.random.Generator, kind: str, *, varied: bool) -> TrainingClip:
        """A clip of that kind. Unless it is `varied`, it is neither edited nor compressed."""
        if kind == "real":
            clip = self._real(rng, varied)
        elif kind == "still":
            clip = self._still(rng)
        else:
            clip = self._synthetic(rng, random_camera(rng, blurs=kind == "synthetic"))
        if not varied:
            return clip
        clip = sometimes_edited(rng, clip)
        stored = sometimes_compressed(rng, clip.blurry)
        # A clip with no blur should come out as it went in, marks of compression included.
        target = clip.sharp if kind in ("real", "synthetic") else stored
        return TrainingClip(stored, target, clip.flow)

    def _real(self, rng: np.random.Generator, varied: bool) -> TrainingClip:
        scale = rng.uniform(_LEAST_SCALE, 1) if varied and rng.random() < 0.5 else 1.0
        blurry, sharp = self._paired_frames(rng)
        frames = self._crop(rng, [self._read(path) for path in (*blurry, *sharp)], scale)
        if varied and rng.random() < 0.4:
            frames = random_grade(rng)[frames]
        count = len(blurry)
        return TrainingClip(frames[:count], frames[count:], estimate_flow(frames[count:]))

    def _paired_frames(self, rng: np.random.Generator) -> tuple[Sequence[Path], Sequence[Path]]:
        pair = self.pairs[rng.choice(len(self.pairs), p=self._pair_odds)]
        start = rng.integers(max(len(pair.sharp) - CLIP_FRAMES, 0) + 1)
        return pair.blurry[start : start + CLIP_FRAMES], pair.sharp[start : start + CLIP_FRAMES]

    def _synthetic(self, rng: np.random.Generator, camera: Camera) -> TrainingClip:
        """Blurs sharp video now and then, since moving layers lack its parallax and people."""
        # Averaged frames leave ghosts, and ghosts must tell the network of a blend.
        if self._high_speed and camera.subframes and rng.random() < 0.2:
            return self._averaged(rng, _any_of(rng, self._high_speed), camera)
        if self._with_runs and rng.random() < (0.2 if self._photos else 0.6):
            video = _any_of(rng, self._with_runs)
            frames = video.read(_any_of(rng, video.run_times), CLIP_FRAMES)
        elif self.pairs and rng.random() < (0.18 if camera.exposure else 0.5):
            frames = [self._read(path) for path in self._paired_frames(rng)[1]]
        elif rng.random() < (0.04 if camera.exposure > _MORE_POSTS_EXPOSURE else 0.45):
            return self._passing_posts(rng, camera)
        else:
            return self._filmed(rng, camera)
        return blur_along_motion(rng, self._crop(rng, frames, rng.uniform(0.5, 1)), camera)

    def _averaged(
        self, rng: np.random.Generator, video: SharpVideo, camera: Camera
    ) -> TrainingClip:
        period = camera.subframes
        frames = video.read(_any_of(rng, video.run_times), CLIP_FRAMES * period)
        return average_frames(rng, self._crop(rng, frames, rng.uniform(0.5, 1)), period, camera)

    def _filmed(self, rng: np.random.Generator, camera: Camera) -> TrainingClip:
        speed = float(np.clip(rng.lognormal(np.log(12), 0.7), 1, 36))
        if camera.exposure < _FASTER_MOTION_EXPOSURE:
            speed = min(speed * rng.uniform(1, 3), 48)
        shake = random_path(rng, CLIP_FRAMES, speed)
        layers = [Layer(self._scene(rng, camera), shake)]
        for _ in range(rng.choice(3, p=[0.55, 0.35, 0.1])):
            own = random_path(rng, CLIP_FRAMES, rng.uniform(1, 12))
            follows = sometimes(rng, 0.8, 0.8, 1.3)
            shapes = cut_out(rng, self._scene(rng, camera))
            layers.append(Layer(shapes, follows * shake + own))
        if len(layers) > 1 and rng.random() < 0.15:  # a camera on a tripod
            layers[0] = Layer(layers[0].light, 0 * shake)
        return film(rng, layers, camera, CLIP_FRAMES, (self._side, self._side))

    def _passing_posts(self, rng: np.random.Generator, camera: Camera) -> TrainingClip:
        """A post is most like a blurred edge when it moves by about its own width in a frame."""
        speed = rng.uniform(8, 26)
        posts = drawn_posts(rng, self._picture(rng), widest=1.1 * speed)
        layer = Layer(camera.to_light(posts), random_path(rng, CLIP_FRAMES, speed / 5, sweep=speed))
        return film(rng, [layer], camera, CLIP_FRAMES, (self._side, self._side))

    def _scene(self, rng: np.random.Generator, camera: Camera) -> Floats:
        picture = self._picture(rng)
        # Strands teach most in a clip with no blur, where every streak must stay.
        if rng.random() < (0.06 if camera.exposure else 0.7):
            picture = drawn_strands(rng, picture)
        return camera.to_light(picture)

    def _still(self, rng: np.random.Generator) -> TrainingClip:
        picture = self._picture(rng)
        if rng.random() < 0.25:  # out of focus, which is not ours to change
            picture = cv2.GaussianBlur(picture, (0, 0), rng.uniform(0.5, 3))  # type: ignore[assignment]
        camera = random_camera(rng, blurs=False)
        light = camera.to_light(self._crop(rng, [picture], 1.0)[0])
        frames = np.stack([camera.develop(rng, light)[0] for _ in range(CLIP_FRAMES)])
        return TrainingClip(frames, frames, estimate_flow(frames[:1]).repeat(CLIP_FRAMES, 0))

    def _picture(self, rng: np.random.Generator) -> Image:
        side = self._side + 192
        if rng.random() < 0.08:
            return drawn_picture(rng, side)
        from_pairs = bool(self.pairs) and (rng.random() < 0.2 or not self._photos)
        # The busiest of a few crops is taken, since a blank wall teaches little.
        crops = [
            self._crop(rng, [self._source(rng, from_pairs)], rng.uniform(_LEAST_SCALE, 1), side)[0]
            for _ in range(1 if from_pairs else rng.integers(1, 5))
        ]
        return max(crops, key=lambda crop: np.abs(np.diff(crop[::8, :, 1].astype(int))).mean())

    def _source(self, rng: np.random.Generator, from_pairs: bool) -> Image:
        if from_pairs:
            paths = self._paired_frames(rng)[1]
            return self._read(_any_of(rng, paths))
        if self._photos and (not self._videos or rng.random() < 0.92):
            return self._read_photo(_any_of(rng, self._photos))
        video = _any_of(rng, self._videos)
        return video.read(_any_of(rng, video.sharp_times), 1)[0]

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


def _any_of(rng: np.random.Generator, items: Sequence[_Item]) -> _Item:
    return items[int(rng.integers(len(items)))]
