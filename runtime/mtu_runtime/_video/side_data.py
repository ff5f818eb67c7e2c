"""What a frame carries beside its pixels: its orientation and its HDR metadata."""

import struct
from fractions import Fraction

import av
from av.sidedata.sidedata import SideDataContainer, Type

HDR = (Type.MASTERING_DISPLAY_METADATA, Type.CONTENT_LIGHT_LEVEL)
DYNAMIC_HDR = (Type.DOVI_METADATA, Type.DOVI_RPU_BUFFER, Type.DYNAMIC_HDR_PLUS)


def side_data(frame: av.VideoFrame, kind: Type) -> bytes | None:
    try:
        found = SideDataContainer(frame).get(kind)  # type: ignore[call-arg]
    except ValueError:  # the frame holds a kind that PyAV has no name for
        return None
    return None if found is None else bytes(found)


def display_matrix(frame: av.VideoFrame) -> tuple[int, ...] | None:
    """None when the frame is shown as it is stored."""
    data = side_data(frame, Type.DISPLAYMATRIX)
    matrix = struct.unpack("9i", data) if data else None
    return None if not matrix or (matrix[0] > 0 < matrix[4] and not matrix[1]) else matrix


def hdr_options(frame: av.VideoFrame, encoder: str) -> list[str]:
    """Mastering display and light levels, as entries for an encoder's own parameter list."""
    is_av1 = encoder == "libsvtav1"  # it takes plain numbers; the others take H.265's units
    entries = []
    if data := side_data(frame, Type.MASTERING_DISPLAY_METADATA):
        numbers = struct.unpack_from("20i", data)
        values = [Fraction(n, d or 1) for n, d in zip(numbers[::2], numbers[1::2], strict=True)]
        units = [50_000] * 8 + [10_000] * 2
        texts = [
            f"{float(v):.4f}" if is_av1 else round(v * u)
            for v, u in zip(values, units, strict=True)
        ]
        name = "master-display" if encoder == "libx265" else "mastering-display"
        entries.append(name + "=G({2},{3})B({4},{5})R({0},{1})WP({6},{7})L({9},{8})".format(*texts))
    if data := side_data(frame, Type.CONTENT_LIGHT_LEVEL):
        name = {"libx265": "max-cll", "libsvtav1": "content-light"}.get(encoder, "cll")
        entries.append("{}={},{}".format(name, *struct.unpack_from("2I", data)))
    return entries
