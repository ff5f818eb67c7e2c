"""The structure of image files, where FFmpeg's decoders pass over it in silence."""

import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

EXR_MULTIPART, EXR_LONG_NAMES, _EXR_TILED = 0x10, 0x04, 0x02  # in the version's second byte
PNG_MARK, JPEG_MARK, EXR_MARK = b"\x89PNG\r\n\x1a\n", b"\xff\xd8\xff", b"\x76\x2f\x31\x01"
_TIFF_ORDERS = {b"II*\0": "<", b"MM\0*": ">"}
# These are the struct codes of one value of each TIFF type.
_TIFF_TYPES = {1: "B", 2: "B", 3: "H", 4: "I", 5: "II", 6: "b", 7: "B", 8: "h", 9: "i", 10: "ii"}
_TIFF_SUBFILE_KIND, _TIFF_THUMBNAIL_OR_MASK = 254, 0b101
_START_OF_SCAN, _END_OF_IMAGE = 0xDA, b"\xff\xd9"
_HEAD_BYTES = 1 << 20

Bytes = bytes | bytearray
ExrAttributes = dict[bytes, tuple[bytes, bytes]]  # a type and a value for each name


class TiffField(NamedTuple):
    kind: int
    numbers: tuple[int, ...]

    def packed(self) -> tuple[int, bytes]:
        """The count of values, and their little-endian bytes."""
        codes, count = _TIFF_TYPES[self.kind], len(self.numbers)
        return count // len(codes), struct.pack(f"<{count}{codes[0]}", *self.numbers)


def is_whole(content: Bytes) -> bool:
    """False if the file ends before its pixels do. Decoders would fill in the rest."""
    try:
        if content.startswith(EXR_MARK):
            return _is_whole_exr(content)
        if content.startswith(JPEG_MARK):
            scans = [
                start for marker, start, _ in jpeg_segments(content) if marker == _START_OF_SCAN
            ]
            return bool(scans) and content.find(_END_OF_IMAGE, scans[0]) >= 0
        if content.startswith(PNG_MARK):
            return any(kind == b"IEND" for kind, _, _ in png_chunks(content))
        if content.startswith(b"RIFF"):
            return len(content) >= 8 + int.from_bytes(content[4:8], "little")
    except (struct.error, IndexError, ValueError):
        return False
    return True


def holds_more_pictures(content: Bytes) -> bool:
    """Whether the file has pages or frames after its first."""
    if content.startswith(PNG_MARK):
        return _is_animated(content)
    return is_tiff(content) and len(tiff_pages(content)[0]) > 1


def is_animated_png(path: Path) -> bool:
    with suppress(OSError):  # Reading it as an image will report the error.
        if path.suffix.lower() == ".png" and path.is_file():
            with path.open("rb") as file:
                return _is_animated(file.read(_HEAD_BYTES))
    return False


def png_chunks(png: Bytes) -> Iterator[tuple[bytes, int, int]]:
    """The kind of each whole chunk, and where the chunk starts and ends."""
    start = len(PNG_MARK)
    while (end := start + 12 + int.from_bytes(png[start : start + 4])) <= len(png):
        yield bytes(png[start + 4 : start + 8]), start, end
        start = end


def jpeg_segments(jpeg: Bytes) -> Iterator[tuple[int, int, int]]:
    """The marker of each segment up to the first scan, and where the segment starts and ends."""
    start, marker = 2, 0
    while marker != _START_OF_SCAN and 0 <= (start := jpeg.find(b"\xff", start)) < len(jpeg) - 3:
        marker = jpeg[start + 1]
        if marker in (0, 0xFF):  # These are padding.
            start += 1
            continue
        end = start + 2 + int.from_bytes(jpeg[start + 2 : start + 4])
        yield marker, start, end
        start = end


def is_tiff(content: Bytes) -> bool:
    return bytes(content[:4]) in _TIFF_ORDERS


def tiff_pages(tiff: Bytes) -> tuple[list[int], bool]:
    """Where each page's directory starts, and whether the chain of directories is unbroken."""
    order, seen = _TIFF_ORDERS[bytes(tiff[:4])], set()
    pages: list[int] = []
    try:
        (start,) = struct.unpack_from(f"{order}I", tiff, 4)
        while start and start not in seen:
            seen.add(start)
            kind = tiff_fields(tiff, start, {_TIFF_SUBFILE_KIND}).get(_TIFF_SUBFILE_KIND)
            if not (pages and kind and sum(kind.numbers) & _TIFF_THUMBNAIL_OR_MASK):
                pages.append(start)
            (count,) = struct.unpack_from(f"{order}H", tiff, start)
            (start,) = struct.unpack_from(f"{order}I", tiff, start + 2 + 12 * count)
    except struct.error:
        return pages, False
    return pages, True


def turn_to_page(tiff: bytearray, start: int) -> None:
    """Make the page whose directory is at `start` the first, which is the one that is decoded."""
    struct.pack_into(f"{_TIFF_ORDERS[bytes(tiff[:4])]}I", tiff, 4, start)


def tiff_fields(
    tiff: Bytes, start: int | None = None, tags: set[int] | None = None
) -> dict[int, TiffField]:
    """The fields of the directory at `start`, or of the first. `tags` limits them."""
    order, fields = _TIFF_ORDERS[bytes(tiff[:4])], {}
    start = start or struct.unpack_from(f"{order}I", tiff, 4)[0]
    for index in range(struct.unpack_from(f"{order}H", tiff, start)[0]):
        entry = start + 2 + 12 * index
        tag, kind, count, place = struct.unpack_from(f"{order}HHII", tiff, entry)
        if kind in _TIFF_TYPES and (tags is None or tag in tags):
            codes = _TIFF_TYPES[kind]
            form = f"{order}{count * len(codes)}{codes[0]}"
            place = entry + 8 if struct.calcsize(form) <= 4 else place
            if place + struct.calcsize(form) <= len(tiff):
                fields[tag] = TiffField(kind, struct.unpack_from(form, tiff, place))
    return fields


def exr_header(exr: Bytes, start: int = 8) -> tuple[ExrAttributes, int]:
    """The attributes of the header at `start`, and where that header ends."""
    attributes, at = {}, start
    while exr[at]:
        name_end = exr.index(0, at)
        kind_end = exr.index(0, name_end + 1)
        (size,) = struct.unpack_from("<I", exr, kind_end + 1)
        value = exr[kind_end + 5 : kind_end + 5 + size]
        attributes[bytes(exr[at:name_end])] = bytes(exr[name_end + 1 : kind_end]), bytes(value)
        at = kind_end + 5 + size
    return attributes, at + 1


def _is_whole_exr(exr: Bytes) -> bool:
    """A table after the headers says where each block of pixels is. It is filled in last."""
    _, at = exr_header(exr)
    is_multipart = exr[5] & EXR_MULTIPART
    while is_multipart and exr[at]:
        _, at = exr_header(exr, at)
    at += 1 if is_multipart else 0
    first, last = len(exr), 0
    while at < first:
        (place,) = struct.unpack_from("<Q", exr, at)
        at, first, last = at + 8, min(first, place), max(last, place)
    if first < at or last >= len(exr):
        return False
    if is_multipart:  # The form of a block's head depends on its part.
        return True
    size_at = last + (16 if exr[5] & _EXR_TILED else 4)
    size: int = struct.unpack_from("<I", exr, size_at)[0]
    return size > 0 and size_at + 4 + size <= len(exr)


def _is_animated(png: Bytes) -> bool:
    controls = (
        png[start + 8 : start + 12] for kind, start, _ in png_chunks(png) if kind == b"acTL"
    )
    return int.from_bytes(next(controls, b"")) > 1
