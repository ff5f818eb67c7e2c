"""What FFmpeg's image encoders leave out of a file's header, or get wrong."""

import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction

from .._read.image_files import (
    EXR_LONG_NAMES,
    EXR_MARK,
    EXR_MULTIPART,
    JPEG_MARK,
    PNG_MARK,
    Bytes,
    exr_header,
    is_tiff,
    jpeg_segments,
    png_chunks,
)
from .tiff_files import Resolution, tiff_resolution

BIG_ENDIAN_DPX, LITTLE_ENDIAN_DPX = b"SDPX", b"XPDS"
_DPX_OFFSET, _DPX_SIZE, _DPX_HEADER = 4, 16, 1664
_DPX_OF_THE_PIXELS = (slice(770, 780), slice(800, 801), slice(803, 808), slice(812, 820))
_EXR_OF_THE_LAYOUT = {
    *(b"channels", b"compression", b"dataWindow", b"displayWindow", b"lineOrder", b"tiles"),
    *(b"type", b"name", b"version", b"chunkCount", b"preview", b"dwaCompressionLevel"),
    *(b"multiView", b"view", b"envmap", b"wrapmodes"),
}
_PNG_TEXTS, _PNG_HEADER_END = (b"tEXt", b"zTXt", b"iTXt", b"tIME"), 33
_JFIF, _APP1, _APP2, _IPTC, _COMMENT = 0xE0, 0xE1, 0xE2, 0xED, 0xFE  # JPEG's markers
_METRES_IN_AN_INCH, _CENTIMETRES_IN_AN_INCH = Fraction(254, 10_000), Fraction(254, 100)
_XMP_MARK = b"<x:xmpmeta"


def resolution_of(image: Bytes, page: int | None) -> Resolution | None:
    """The dots per inch of a PNG, JPEG or TIFF file, if it states them."""
    with suppress(struct.error):
        if is_tiff(image):
            return tiff_resolution(image, page)
        for kind, start, _ in png_chunks(image) if image.startswith(PNG_MARK) else ():
            if kind == b"pHYs":
                across, down, is_metric = struct.unpack_from(">IIB", image, start + 8)
                if is_metric and across and down:
                    return across * _METRES_IN_AN_INCH, down * _METRES_IN_AN_INCH
        for marker, segment in _jpeg_parts(image):
            if marker == _JFIF and segment[4:9] == b"JFIF\0":
                unit, across, down = struct.unpack_from(">BHH", segment, 11)
                scale = _CENTIMETRES_IN_AN_INCH if unit == 2 else Fraction(1)
                if unit and across and down:
                    return across * scale, down * scale
    return None


def png_with(png: bytes, original: Bytes, dpi: Resolution | None) -> bytes:
    """The PNG file with that resolution, and with the texts of a PNG original."""
    added = _png_texts(original)
    if dpi:
        dots = (min(round(dots / _METRES_IN_AN_INCH), 2**31 - 1) for dots in dpi)
        chunk = b"pHYs" + struct.pack(">IIB", *dots, 1)
        added.append((9).to_bytes(4) + chunk + zlib.crc32(chunk).to_bytes(4))
    own = [png[start:end] for kind, start, end in png_chunks(png) if not (dpi and kind == b"pHYs")]
    return png[:_PNG_HEADER_END] + b"".join(added + own[1:])


def jpeg_with(jpeg: bytes, original: Bytes, dpi: Resolution | None, exif: bytes | None) -> bytes:
    """The JPEG file with that resolution and Exif, and with the texts of a JPEG original."""
    added, rest = [], jpeg[2:]
    if rest[1] == _JFIF:  # This segment must stay the first.
        end = 2 + int.from_bytes(rest[2:4])
        added, rest = [rest[:end]], rest[end:]
    if dpi:
        dots = (min(max(round(dots), 1), 0xFFFF) for dots in dpi)
        added = [_jpeg_segment(_JFIF, b"JFIF\0\1\2" + struct.pack(">BHHH", 1, *dots, 0))]
    if exif:
        added.append(_jpeg_segment(_APP1, b"Exif\0\0" + exif))
    return jpeg[:2] + b"".join(added + _jpeg_texts(original)) + rest


def lost_from(original: Bytes, written: bytes) -> list[str]:
    """The user's words for what the original file holds beside its picture, and `written` lacks."""
    losses = []
    if original[:4] in (BIG_ENDIAN_DPX, LITTLE_ENDIAN_DPX) and written[:4] != original[:4]:
        losses.append("the DPX header")
    if original.startswith(EXR_MARK):
        losses += [] if written.startswith(EXR_MARK) else ["the EXR header"]
        losses += _exr_losses(bytes(original))
    if _XMP_MARK in original and _XMP_MARK not in written:
        losses.append("the XMP data")
    texts = _png_texts(original) + _jpeg_texts(original)
    if any(text not in written and _XMP_MARK not in text for text in texts):
        losses.append("the comments")
    if any(marker == _APP2 and part[4:8] == b"MPF\0" for marker, part in _jpeg_parts(original)):
        losses.append("the file's other pictures")
    return losses


def dpx_with_header(dpx: bytes, original: Bytes) -> bytes:
    """The new pixels under a DPX original's header, with its curve, timecode and film data."""
    if dpx[:4] != original[:4]:
        return dpx
    number = ">I" if dpx.startswith(BIG_ENDIAN_DPX) else "<I"
    start, original_start = (struct.unpack_from(number, d, _DPX_OFFSET)[0] for d in (dpx, original))
    if original_start < _DPX_HEADER:
        return dpx
    header = bytearray(original[:original_start])
    for part in _DPX_OF_THE_PIXELS:
        header[part] = dpx[part]
    struct.pack_into(number, header, _DPX_SIZE, len(header) + len(dpx) - start)
    return bytes(header) + dpx[start:]


def exr_with_attributes(exr: bytes, original: bytes) -> bytes:
    """The EXR file with the original's primaries, timecode, camera and so on."""
    own, end = exr_header(exr)
    given, _ = exr_header(original)
    own = {name: value for name, value in own.items() if name in _EXR_OF_THE_LAYOUT}
    own |= {name: value for name, value in given.items() if name not in _EXR_OF_THE_LAYOUT}
    version = bytes([exr[4], exr[5] | original[5] & EXR_LONG_NAMES, *exr[6:8]])
    header = exr[:4] + version
    for name, (kind, value) in own.items():
        header += b"%s\0%s\0%s%s" % (name, kind, struct.pack("<I", len(value)), value)
    header += b"\0"
    (first_block,) = struct.unpack_from("<Q", exr, end)
    count = (first_block - end) // 8
    offsets = [at + len(header) - end for at in struct.unpack_from(f"<{count}Q", exr, end)]
    return header + struct.pack(f"<{count}Q", *offsets) + exr[first_block:]


def exr_is_half(exr: bytes) -> bool:
    return all(is_half for name, is_half in _exr_channels(exr) if name.upper() in b"RGBAY")


def _exr_losses(exr: bytes) -> list[str]:
    attributes, _ = exr_header(exr)
    others = [
        name.decode("latin-1") for name, _ in _exr_channels(exr) if name.upper() not in b"RGBAY"
    ]
    data, shown = (
        struct.unpack("<4i", attributes[n][1]) for n in (b"dataWindow", b"displayWindow")
    )
    is_larger = any(data[i] < shown[i] or data[i + 2] > shown[i + 2] for i in (0, 1))
    losses = []
    if others:
        losses.append(f"the other channels ({', '.join([*others[:4], '...'][: len(others)])})")
    if exr[5] & EXR_MULTIPART:
        losses.append("the parts after the first")
    if is_larger:
        losses.append("the pixels outside the display window")
    return losses


def _png_texts(image: Bytes) -> list[bytes]:
    chunks = png_chunks(image) if image.startswith(PNG_MARK) else ()
    return [bytes(image[start:end]) for kind, start, end in chunks if kind in _PNG_TEXTS]


def _jpeg_parts(image: Bytes) -> list[tuple[int, bytes]]:
    segments = jpeg_segments(image) if image.startswith(JPEG_MARK) else ()
    return [(marker, bytes(image[start:end])) for marker, start, end in segments]


def _jpeg_texts(image: Bytes) -> list[bytes]:
    """The segments of XMP, IPTC and comments, but for the old encoder's name."""
    return [
        segment
        for marker, segment in _jpeg_parts(image)
        if (marker == _APP1 and _XMP_MARK in segment)
        or (marker in (_IPTC, _COMMENT) and not segment[4:].startswith((b"Lavc", b"CS=ITU")))
    ]


def _jpeg_segment(marker: int, content: bytes) -> bytes:
    """Nothing, if the content is too long for a segment."""
    size = len(content) + 2
    return bytes([0xFF, marker]) + size.to_bytes(2) + content if size <= 0xFFFF else b""


def _exr_channels(exr: bytes) -> Iterator[tuple[bytes, bool]]:
    """Each channel's name, and whether its samples are half floats."""
    rest = exr_header(exr)[0][b"channels"][1]
    while rest[:1] not in (b"", b"\0"):
        name, _, rest = rest.partition(b"\0")
        yield name, rest[0] == 1
        rest = rest[16:]
