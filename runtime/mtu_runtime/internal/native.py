"""The parts of our native library that other packages call for themselves."""

from .._native.declarations import LayerShape
from .._native.library import check as check_status
from .._native.library import library as native_library
from .._native.library import usable_cores
from .._session.video_frames import picture_in

__all__ = ["LayerShape", "check_status", "native_library", "picture_in", "usable_cores"]
