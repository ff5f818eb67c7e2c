"""The parts of our native library that other packages call for themselves."""

from .._native.declarations import LayerShape, Picture
from .._native.library import library as native_library
from .._native.library import usable_cores

__all__ = ["LayerShape", "Picture", "native_library", "usable_cores"]
