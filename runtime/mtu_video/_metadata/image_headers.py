"""What FFmpeg's image encoders leave out of a file's header, or get wrong."""

import struct
from collections.abc import Iterator

_TIFF_PROFILE, _TIFF_BYTES = 34675, 7
_DPX_OFFSET, _DPX_SIZE, _DPX_HEADER = 4, 16, 1664
_DPX_OF_THE_PIXELS = (slice(770, 780), slice(800, 801), slice(803, 808), slice(812, 820))
_EXR_OF_THE_LAYOUT = {
    *(b"channels", b"compression", b"dataWindow", b"displayWindow", b"lineOrder", b"tiles"),
    *(b"type", b"name", b"version", b"chunkCount", b"preview", b"dwaCompressionLevel"),
    *(b"multiView", b"view", b"envmap", b"wrapmodes"),
}
_EXR_MULTIPART, _EXR_LONG_NAMES = 0x10, 0x04  # in the second byte of the version

Attributes = dict[bytes, tuple[bytes, bytes]]  # by name: a type and a value


def tiff_with_profile(tiff: bytes, profile: bytes) -> bytes:
    """FFmpeg's TIFF files are little-endian, with one directory."""
    (start,) = struct.unpack_from("<I", tiff, 4)
    (count,) = struct.unpack_from("<H", tiff, start)
    tiff += bytes(len(tiff) % 2)
    entry = struct.pack("<HHII", _TIFF_PROFILE, _TIFF_BYTES, len(profile), len(tiff))
    entries = tiff[start + 2 : start + 2 + 12 * count] + entry  # its tag is the highest
    tiff += profile + bytes(len(profile) % 2)
    directory = struct.pack("<H", count + 1) + entries + bytes(4)
    return tiff[:4] + struct.pack("<I", len(tiff)) + tiff[8:] + directory


def jpeg_with_exif(jpeg: bytes, exif: bytes) -> bytes:
    segment = b"Exif\0\0" + exif
    if len(segment) + 2 > 0xFFFF:
        return jpeg
    return jpeg[:2] + b"\xff\xe1" + struct.pack(">H", len(segment) + 2) + segment + jpeg[2:]


def is_big_endian_dpx(dpx: bytes) -> bool:
    return dpx.startswith(b"SDPX")


def dpx_with_header(dpx: bytes, original: bytes) -> bytes:
    """The original's header, with its curve, timecode and film data, over the new pixels."""
    if dpx[:4] != original[:4]:
        return dpx
    number = ">I" if is_big_endian_dpx(dpx) else "<I"
    start, original_start = (struct.unpack_from(number, d, _DPX_OFFSET)[0] for d in (dpx, original))
    if original_start < _DPX_HEADER:
        return dpx
    header = bytearray(original[:original_start])
    for part in _DPX_OF_THE_PIXELS:
        header[part] = dpx[part]
    struct.pack_into(number, header, _DPX_SIZE, len(header) + len(dpx) - start)
    return bytes(header) + dpx[start:]


def exr_with_attributes(exr: bytes, original: bytes) -> bytes:
    """With the original's primaries, timecode, camera and so on."""
    own, end = _exr_header(exr)
    given, _ = _exr_header(original)
    own = {name: value for name, value in own.items() if name in _EXR_OF_THE_LAYOUT}
    own |= {name: value for name, value in given.items() if name not in _EXR_OF_THE_LAYOUT}
    version = bytes([exr[4], exr[5] | original[5] & _EXR_LONG_NAMES, *exr[6:8]])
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


def exr_losses(exr: bytes) -> list[str]:
    attributes, _ = _exr_header(exr)
    others = [
        name.decode("latin-1") for name, _ in _exr_channels(exr) if name.upper() not in b"RGBAY"
    ]
    data, shown = (
        struct.unpack("<4i", attributes[n][1]) for n in (b"dataWindow", b"displayWindow")
    )
    is_larger = any(data[i] < shown[i] or data[i + 2] > shown[i + 2] for i in (0, 1))
    losses = [
        f"the other channels ({', '.join(others[:4])}{', ...' * (len(others) > 4)})" * bool(others),
        "the parts after the first" * bool(exr[5] & _EXR_MULTIPART),
        "the pixels outside the display window" * is_larger,
    ]
    return list(filter(None, losses))


def _exr_header(exr: bytes) -> tuple[Attributes, int]:
    """And where it ends."""
    attributes, at = {}, 8
    while exr[at]:
        name_end = exr.index(0, at)
        kind_end = exr.index(0, name_end + 1)
        (size,) = struct.unpack_from("<I", exr, kind_end + 1)
        value = exr[kind_end + 5 : kind_end + 5 + size]
        attributes[exr[at:name_end]] = exr[name_end + 1 : kind_end], value
        at = kind_end + 5 + size
    return attributes, at + 1


def _exr_channels(exr: bytes) -> Iterator[tuple[bytes, bool]]:
    """Each name, and whether its samples are half floats."""
    rest = _exr_header(exr)[0][b"channels"][1]
    while rest[:1] not in (b"", b"\0"):
        name, _, rest = rest.partition(b"\0")
        yield name, rest[0] == 1
        rest = rest[16:]
