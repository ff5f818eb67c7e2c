"""What a frame carries beside its pixels: its orientation, HDR metadata and the like."""

import struct
from fractions import Fraction

import av
from av.sidedata.sidedata import Type

from .._pixels.filtering import filtered
from .._pixels.pixel_formats import layout_of
from .._read.libav import frame_side_data

EXIF = Type(31)  # PyAV has no name for this kind.
_CAMCORDER_DATA = bytes.fromhex("17ee8c60f84d11d98cd60800200c9a66") + b"MDPM"


def has_camcorder_data(frame: av.VideoFrame) -> bool:
    """AVCHD keeps the date, the place and the exposure in each frame."""
    return (frame_side_data(frame, Type.SEI_UNREGISTERED) or b"").startswith(_CAMCORDER_DATA)


def profile_fits(profile: bytes, pixel_format: str) -> bool:
    """A CMYK picture is decoded to RGB, of which its ICC profile says nothing."""
    return profile[16:20] == (b"GRAY" if layout_of(pixel_format).family == "gray" else b"RGB ")


def without_unfit_profile(frame: av.VideoFrame) -> av.VideoFrame:
    profile = frame_side_data(frame, Type.ICC_PROFILE)
    if profile is None or profile_fits(profile, frame.format.name):
        return frame
    return filtered(frame, ("sidedata", "mode=delete:type=ICC_PROFILE"))


def display_matrix(frame: av.VideoFrame) -> tuple[int, ...] | None:
    """None when the frame is shown as it is stored."""
    data = frame_side_data(frame, Type.DISPLAYMATRIX)
    matrix = struct.unpack("9i", data) if data else None
    return None if not matrix or (matrix[0] > 0 < matrix[4] and not matrix[1]) else matrix


def hdr_options(frame: av.VideoFrame, encoder: str) -> list[str]:
    """Mastering display and light levels, as entries for an encoder's own parameter list."""
    is_av1 = encoder == "libsvtav1"  # It takes plain numbers, and the others H.265's units.
    entries = []
    if data := frame_side_data(frame, Type.MASTERING_DISPLAY_METADATA):
        numbers = struct.unpack_from("20i", data)
        values = [Fraction(n, d or 1) for n, d in zip(numbers[::2], numbers[1::2], strict=True)]
        units = [50_000] * 8 + [10_000] * 2
        texts = [
            f"{float(v):.4f}" if is_av1 else round(v * u)
            for v, u in zip(values, units, strict=True)
        ]
        name = "master-display" if encoder == "libx265" else "mastering-display"
        entries.append(name + "=G({2},{3})B({4},{5})R({0},{1})WP({6},{7})L({9},{8})".format(*texts))
    if data := frame_side_data(frame, Type.CONTENT_LIGHT_LEVEL):
        name = {"libx265": "max-cll", "libsvtav1": "content-light"}.get(encoder, "cll")
        entries.append("{}={},{}".format(name, *struct.unpack_from("2I", data)))
    return entries
