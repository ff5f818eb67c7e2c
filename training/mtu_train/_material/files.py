"""Finding the files of the user's training material, and checking them."""

import hashlib
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import cv2

from mtu_runtime import MtuError
from mtu_video.internal import IMAGE_SUFFIXES

from .pairs import Image, PairedClip, find_pairs, folders_under, read_image, visible_in

_VIDEO_SUFFIXES = {".mp4", ".mov", ".mkv", ".avi", ".webm", ".m4v", ".mts", ".y4m"}
_PHOTO_SIDE = 2000  # larger photographs are seldom sharp at the level of a pixel
_SAMPLED_BYTES = 1 << 16


@dataclass(frozen=True)
class MaterialFiles:
    pairs: Sequence[PairedClip]
    photos: Sequence[Path]
    videos: Sequence[Path]

    def fingerprint(self) -> str:
        """A digest that depends on neither the files' places nor their order."""
        paired = (path for clip in self.pairs for path in (*clip.blurry, *clip.sharp))
        samples = sorted(map(_sample_of, (*paired, *self.photos, *self.videos)))
        return hashlib.sha256(b"".join(samples)).hexdigest()


def find_material(pair_roots: Iterable[Path], sharp_roots: Iterable[Path]) -> MaterialFiles:
    files: dict[Path, Path] = {}
    for root in sharp_roots:
        listed = [path for folder in folders_under(root) for path in visible_in(folder)] or [root]
        known = IMAGE_SUFFIXES | _VIDEO_SUFFIXES
        found = [path for path in listed if path.is_file() and path.suffix.lower() in known]
        if not found:
            raise MtuError(f"'{root}' holds no sharp pictures or videos. Check the path.")
        files |= {path.resolve(): path for path in found}
    return MaterialFiles(
        [clip for root in pair_roots for clip in find_pairs(root)],
        [path for path in files.values() if path.suffix.lower() in IMAGE_SUFFIXES],
        [path for path in files.values() if path.suffix.lower() in _VIDEO_SUFFIXES],
    )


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


def read_photo(path: Path) -> Image:
    photo = read_image(path)
    scale = min(_PHOTO_SIDE / max(photo.shape), 1)
    return cv2.resize(photo, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)  # type: ignore[return-value]


def _sample_of(path: Path) -> bytes:
    """A digest of the size and the middle, since a video may be too long to read."""
    size = path.stat().st_size
    with path.open("rb") as file:
        file.seek(max(size - _SAMPLED_BYTES, 0) // 2)
        return hashlib.sha256(b"%d %b" % (size, file.read(_SAMPLED_BYTES))).digest()
