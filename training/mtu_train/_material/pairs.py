"""Finding blurry and sharp pairs in folders laid out as GoPro, DVD or REDS are."""

import os
import re
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
from numpy.typing import NDArray

from mtu_runtime import MtuError
from mtu_video.internal import IMAGE_SUFFIXES, natural_order

Image = NDArray[np.uint8]
_LAYOUTS = "CLIP/blur and CLIP/sharp, CLIP/input and CLIP/GT, or NAME_blur/CLIP and NAME_sharp/CLIP"


@dataclass(frozen=True)
class PairedClip:
    name: str
    blurry: tuple[Path, ...]
    sharp: tuple[Path, ...]

    def part(self, frames: slice) -> "PairedClip":
        return PairedClip(self.name, self.blurry[frames], self.sharp[frames])


def read_image(path: Path) -> Image:
    """An H×W×3 RGB picture."""
    try:
        content = np.fromfile(path, np.uint8)
    except OSError as error:
        raise MtuError(f"Cannot open '{path}': {error.strerror}. Check the path.") from None
    image = cv2.imdecode(content, cv2.IMREAD_COLOR) if content.size else None
    if image is None:
        raise MtuError(f"'{path}' is not a picture, or is damaged. Replace or remove it.")
    return np.ascontiguousarray(image[..., ::-1], np.uint8)


def folders_under(root: Path) -> list[Path]:
    """Links are followed, but a folder that several names lead to is walked under one of them."""
    found: dict[Path, Path] = {}
    waiting = deque([root])
    while waiting:
        folder = waiting.popleft()
        if not folder.is_dir() or found.setdefault(folder.resolve(), folder) is not folder:
            continue
        with suppress(PermissionError):  # such as a disk's lost+found
            for child in visible_in(folder):
                # Links come last, so that a folder keeps its own name.
                (waiting.append if child.is_symlink() else waiting.appendleft)(child)
    return sorted(found.values(), key=natural_order)


def visible_in(folder: Path) -> list[Path]:
    """The folder's entries, less hidden ones such as the `._NAME` files that macOS leaves."""
    names = (path for path in folder.iterdir() if not path.name.startswith("."))
    return sorted(names, key=natural_order)


def is_picture(path: Path) -> bool:
    return path.suffix.lower() in IMAGE_SUFFIXES and path.is_file()


def is_plain_clip(folder: Path) -> bool:
    """Whether the folder holds the frames of one clip, with no sharp partners."""
    paired = (all(side.is_dir() for side in sides) for sides in _folder_pairs(folder.absolute()))
    return any(map(is_picture, visible_in(folder))) and not any(paired)


def find_pairs(root: Path) -> list[PairedClip]:
    if not root.is_dir():
        raise MtuError(f"'{root}' is not a folder. Give one that holds {_LAYOUTS}.")
    clips, unpaired = [], []
    distinct: dict[tuple[Path, ...], tuple[Path, Path]] = {}
    for folders in sorted(set(_folder_pairs(root.absolute()))):
        distinct.setdefault(tuple(folder.resolve() for folder in folders), folders)
    for blurry_folder, sharp_folder in distinct.values():
        blurry, sharp = (
            {path.stem: path for path in visible_in(folder) if is_picture(path)}
            if folder.is_dir()
            else {}
            for folder in (blurry_folder, sharp_folder)
        )
        unpaired += [path for stem, path in blurry.items() if stem not in sharp]
        unpaired += [path for stem, path in sharp.items() if stem not in blurry]
        if blurry and blurry.keys() == sharp.keys():
            name = os.path.relpath(blurry_folder, root.absolute())
            clips.append(PairedClip(name, tuple(blurry.values()), tuple(sharp.values())))
    if unpaired:
        more = f" and {len(unpaired) - 5} more" if len(unpaired) > 5 else ""
        names = ", ".join(f"'{path}'" for path in unpaired[:5])
        raise MtuError(f"No partner of the same name for {names}{more}. Add it or remove these.")
    if not clips:
        raise MtuError(f"'{root}' holds no pairs of pictures. Lay them out as {_LAYOUTS}.")
    return clips


def _folder_pairs(root: Path) -> Iterator[tuple[Path, Path]]:
    """Blurry and sharp folders, found from either side so that a missing one is noticed."""
    for folder in folders_under(root):
        for side in (folder, folder.parent):
            inner = folder.relative_to(side)
            for blurry, sharp in (("blur", "sharp"), ("input", "GT")):
                named = re.fullmatch(rf"(.*_)?({blurry}|{sharp})", side.name)
                if named and side.is_relative_to(root):
                    prefix = named[1] or ""
                    yield (
                        side.with_name(prefix + blurry) / inner,
                        side.with_name(prefix + sharp) / inner,
                    )
