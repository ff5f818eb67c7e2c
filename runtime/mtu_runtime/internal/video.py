"""Reading videos and images."""

from .._video.colour import to_rgb
from .._video.image_names import IMAGE_SUFFIXES, natural_order
from .._video.opening import open_source
from .._video.source import Excerpt

__all__ = ["IMAGE_SUFFIXES", "Excerpt", "natural_order", "open_source", "to_rgb"]
