"""Deblur clips in VapourSynth."""

from ._filter import deblur

__all__ = ["deblur"]
