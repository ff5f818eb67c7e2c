"""What the other packages may use to read videos and images."""

from ._pixels.colour import to_rgb
from ._read.image_names import IMAGE_SUFFIXES, is_image, natural_order
from ._read.opening import open_source, parse_excerpt
from ._read.source import Excerpt

__all__ = [
    "IMAGE_SUFFIXES",
    "Excerpt",
    "is_image",
    "natural_order",
    "open_source",
    "parse_excerpt",
    "to_rgb",
]
