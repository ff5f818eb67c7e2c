"""Folders and patterns of images, in natural order."""

import glob
import re
from pathlib import Path

IMAGE_SUFFIXES = {".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".webp"}
FILM_SUFFIXES = {".dpx", ".exr"}
_NUMBER = re.compile(r"%(0?\d?)d")


def is_image(path: Path) -> bool:
    return path.suffix.lower() in IMAGE_SUFFIXES or is_film(path)


def is_film(path: Path) -> bool:
    return path.suffix.lower() in FILM_SUFFIXES


def number_of(path: Path) -> int | None:
    """The last number in a file's name."""
    numbers = re.findall(r"[0-9]+", path.stem)
    return int(numbers[-1]) if numbers else None


def is_numbered(pattern: Path) -> bool:
    return is_image(pattern) and len(_NUMBER.findall(pattern.name)) == 1


def numbered(pattern: Path, number: int) -> str:
    return _NUMBER.sub(lambda found: found[0] % number, pattern.name)


def natural_order(path: Path) -> list[str | int]:
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", str(path))]


def images_in(folder: Path) -> list[Path]:
    found = (path for path in folder.iterdir() if is_image(path) and path.is_file())
    return sorted((path for path in found if not path.name.startswith(".")), key=natural_order)


def images_like(pattern: Path) -> list[Path]:
    """The files that frame_%04d.png or frame_*.png stands for, in a folder named as it is."""
    if not pattern.parent.is_dir():
        return []
    if is_numbered(pattern):
        before, _, after = _NUMBER.split(pattern.name)
        form = re.compile(rf"{re.escape(before)}\d+{re.escape(after)}")
        return [path for path in images_in(pattern.parent) if form.fullmatch(path.name)]
    names = set(glob.glob(pattern.name, root_dir=pattern.parent))
    return [path for path in images_in(pattern.parent) if path.name in names]
