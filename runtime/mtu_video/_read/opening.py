"""From the user's name for an input to a source."""

import os
from fractions import Fraction
from pathlib import Path

from mtu_runtime import MtuError

from .image_names import images_in, images_like, is_film, is_image
from .image_source import ImageSource
from .source import Excerpt, Source
from .video_source import VideoSource

PIPE = "-"
IMAGE_RATE = Fraction(25)


def open_source(name: str, excerpt: Excerpt, rate: Fraction | None = None) -> Source:
    """`rate` is for an input that has no times of its own."""
    if name == PIPE:
        return VideoSource(None, excerpt, rate)
    if not name:
        raise MtuError("The input's name is empty. Give a video, or a folder of images.")
    path = Path(name)
    if path.is_dir():
        images = images_in(path)
        images = [image for image in images if not is_film(image)] or images
    elif not is_image(path):
        return VideoSource(path, excerpt, rate)
    else:  # a file of that very name is never taken as a pattern
        images = [path] if os.path.lexists(path) else images_like(path)
    if not images:
        raise MtuError(f"There are no images at '{name}'. Check the path.")
    return ImageSource(name, images, rate or IMAGE_RATE, excerpt)
