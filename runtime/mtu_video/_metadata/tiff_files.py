"""Writing what FFmpeg's TIFF encoder cannot: the original's tags, and several pages."""

import io
import struct
from collections.abc import Iterable
from fractions import Fraction
from typing import BinaryIO

from mtu_runtime import MtuError

from .._read.image_files import Bytes, TiffField, is_tiff, tiff_fields

Resolution = tuple[Fraction, Fraction]  # in dots per inch, across and down

_LONG, _RATIONAL, _UNDEFINED = 4, 5, 7  # TIFF's types
_STRIP_STARTS, _STRIP_SIZES, _PROFILE = 273, 279, 34675
_ACROSS, _DOWN, _UNIT = 282, 283, 296
_INCH, _CENTIMETRE = 2, 3
# These tags describe the picture and not its coding: the names, description, camera, resolution,
# page number, date, artist, XMP, copyright and IPTC data.
_DESCRIPTIVE = {269, 270, 271, 272, _ACROSS, _DOWN, 285, _UNIT, 297, 306, 315, 700, 33432, 33723}
_HEADER = b"II*\0"


def tiff_resolution(tiff: Bytes, page: int | None) -> Resolution | None:
    fields = tiff_fields(tiff, page, {_ACROSS, _DOWN, _UNIT})
    unit = fields[_UNIT].numbers if _UNIT in fields else (_INCH,)
    across, down = (fields[tag].numbers if tag in fields else () for tag in (_ACROSS, _DOWN))
    if unit not in ((_INCH,), (_CENTIMETRE,)) or not all(
        len(ratio) == 2 and min(ratio) > 0 for ratio in (across, down)
    ):
        return None
    scale = Fraction(254, 100) if unit == (_CENTIMETRE,) else 1
    return Fraction(across[0], across[1]) * scale, Fraction(down[0], down[1]) * scale


def tiff_with(
    tiff: bytes, original: Bytes, page: int | None, dpi: Resolution | None, profile: bytes | None
) -> bytes:
    """FFmpeg's TIFF file with an ICC profile, and a TIFF original's tags or else a resolution."""
    added = {}
    if is_tiff(original):
        added = tiff_fields(original, page, _DESCRIPTIVE)
    elif dpi:
        for tag, dots in zip((_ACROSS, _DOWN), dpi, strict=True):
            added[tag] = TiffField(_RATIONAL, (round(10 * dots), 10))
    if profile:
        added[_PROFILE] = TiffField(_UNDEFINED, tuple(profile))
    file = io.BytesIO()
    file.write(_HEADER + bytes(4))
    _append_page(file, len(_HEADER), tiff, added)
    return file.getvalue()


def write_pages(file: BinaryIO, pages: Iterable[bytes]) -> None:
    """Join TIFF files of ours into one."""
    file.write(_HEADER + bytes(4))
    link = len(_HEADER)
    for page in pages:
        if file.tell() + len(page) >= 2**32 - 2**16:
            raise MtuError("The pages need more than the 4 GB of a TIFF file. Give -o a folder.")
        link = _append_page(file, link, page, {})


def _append_page(file: BinaryIO, link: int, tiff: bytes, added: dict[int, TiffField]) -> int:
    """Write a page, and its place at `link`. Return where the next page's place belongs."""

    def append(content: bytes) -> int:
        file.write(bytes(file.tell() % 2))  # TIFF aligns everything to two bytes.
        start = file.tell()
        file.write(content)
        return start

    fields = tiff_fields(tiff) | added
    strips = zip(fields[_STRIP_STARTS].numbers, fields[_STRIP_SIZES].numbers, strict=True)
    starts = tuple(append(tiff[start : start + size]) for start, size in strips)
    fields[_STRIP_STARTS] = TiffField(_LONG, starts)
    entries = b""
    for tag, field in sorted(fields.items()):
        count, value = field.packed()
        value = value if len(value) <= 4 else struct.pack("<I", append(value))
        entries += struct.pack("<HHI4s", tag, field.kind, count, value)
    directory = append(struct.pack("<H", len(fields)) + entries + bytes(4))
    end = file.tell()
    file.seek(link)
    file.write(struct.pack("<I", directory))
    file.seek(end)
    return end - 4
