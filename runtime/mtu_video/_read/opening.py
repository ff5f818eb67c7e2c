"""Opening the source that the user's name for an input stands for."""

import os
import re
from fractions import Fraction
from pathlib import Path

from mtu_runtime import MtuError

from .image_files import is_animated_png
from .image_names import images_in, images_like, is_film, is_image
from .image_source import ImageSource
from .source import Excerpt, Source
from .urls import is_url, shown
from .video_source import VideoSource

PIPE = "-"
IMAGE_RATE = Fraction(25)


def parse_excerpt(start: str, duration: str | None) -> Excerpt:
    """The excerpt that the options --start and --duration describe."""
    length = None if duration is None else _seconds("--duration", duration)
    return Excerpt(_seconds("--start", start), length)


def open_source(
    name: str, excerpt: Excerpt, rate: Fraction | None = None, *, deinterlace: bool = False
) -> Source:
    """The caller closes the result. `rate` is for an input that has no times of its own."""
    if name == PIPE:
        return VideoSource(None, excerpt, rate, deinterlace=deinterlace)
    if not name:
        raise MtuError("The input's name is empty. Give a video, or a folder of images.")
    if is_url(name):
        raise MtuError(f"'{shown(name)}' is a URL, and this needs a file. Record it first.")
    path = Path(name)
    if path.is_dir():
        images = images_in(path)
        images = [image for image in images if not is_film(image)] or images
    elif not is_image(path) or is_animated_png(path):
        return VideoSource(path, excerpt, rate, deinterlace=deinterlace)
    else:  # A file of that very name is never taken as a pattern.
        images = [path] if os.path.lexists(path) else images_like(path)
    if not images:
        raise MtuError(f"There are no images at '{name}'. Check the path.")
    return ImageSource(name, images, rate or IMAGE_RATE, excerpt, deinterlace=deinterlace)


def _seconds(option: str, text: str) -> Fraction:
    if not re.fullmatch(r"([0-9]{1,6}:){0,2}([0-9]{1,9}(\.[0-9]*)?|\.[0-9]+)", text):
        raise MtuError(f"{option} is '{text}'. Give seconds such as 12.5, or a time such as 1:30.")
    parts = reversed(text.split(":"))
    return sum((Fraction(part) * 60**power for power, part in enumerate(parts)), Fraction(0))
