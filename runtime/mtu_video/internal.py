"""Reading videos and images."""

from ._pixels.colour import to_rgb
from ._read.image_names import IMAGE_SUFFIXES, is_image, natural_order
from ._read.opening import open_source
from ._read.source import Excerpt

__all__ = ["IMAGE_SUFFIXES", "Excerpt", "is_image", "natural_order", "open_source", "to_rgb"]
