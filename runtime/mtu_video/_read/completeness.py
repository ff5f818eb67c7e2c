"""Telling from a container's own structure whether a part of the file is missing.

A stated duration is weak evidence. FFmpeg shortens that of a cut AVI or ASF file to fit, and whole
files often overstate theirs. But most containers also state their size, or end with a mark.
"""

import math
import os
import struct
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

import av

from .errors import reading

_HEAD_BYTES, _TAIL_BYTES = 1 << 12, 1 << 16
_MOST_PARTS = 100_000  # top-level chunks or boxes that are walked
_UNKNOWN_RIFF_SIZES = (0, 0xFFFFFFFF)  # as when the file was written to a pipe
_ASF_FILE_PROPERTIES = bytes.fromhex("a1dcab8c47a9cf118ee400c00c205365")
_MATROSKA_SEGMENT = bytes.fromhex("18538067")
_TS_SYNC, _TS_PACKET, _TS_STRIDES = 0x47, 188, (188, 192, 204)
_OGG_LAST_PAGE = 4


class BrokenPackets:
    """Tells lost data from a join, among the packets that a demuxer marks as broken.

    MPEG-TS counts its packets, and marks one wherever the count jumps. That also happens where
    whole recordings were joined, but there a keyframe follows with no frame missing.
    """

    def __init__(self, video_index: int) -> None:
        self._video_index = video_index
        self._has_lost_video = self._has_marked_sound = self._has_join = False
        self._patience = 0  # how many more packets may come before the keyframe of a join
        self._latest_due: float | None = None  # the latest time of the next packet, if none is lost

    @property
    def means_loss(self) -> bool:
        is_unexplained = self._has_marked_sound and not self._has_join
        return self._has_lost_video or self._patience > 0 or is_unexplained

    def add(self, packet: av.Packet) -> None:
        if packet.stream_index != self._video_index:
            self._has_marked_sound |= packet.is_corrupt and packet.stream.type == "audio"
            return
        if self._patience:
            is_late = (packet.dts or 0) > (self._latest_due or math.inf)
            self._patience = 0 if packet.is_keyframe else self._patience - 1
            self._has_join |= packet.is_keyframe and not is_late
            self._has_lost_video |= is_late or not (packet.is_keyframe or self._patience)
        if packet.is_corrupt:
            self._patience = 2  # A parser may put the mark on the frame before the last.
        self._latest_due = packet.dts and packet.dts + 1.5 * (packet.duration or math.inf)


def is_cut_short(path: Path, demuxer_name: str) -> bool | None:
    """None if the file's structure does not tell."""
    check = _CHECKS.get(demuxer_name.partition(",")[0])
    if check is None:
        return None
    with reading(path), path.open("rb") as file:
        size = file.seek(0, os.SEEK_END)
        verdict = check(file, size)
        # A download reserves the whole size first, so what it lacks reads as zeros.
        return verdict if verdict or any(_tail(file, size)[-_HEAD_BYTES:]) else None


def _avi(file: BinaryIO, size: int) -> bool | None:
    at = 0
    for _ in range(_MOST_PARTS):
        head = _read(file, at, 8)
        if head[:4] != b"RIFF":
            return False if at else None
        length = int.from_bytes(head[4:], "little")
        if length in _UNKNOWN_RIFF_SIZES:
            return None
        if at + 8 + length > size:
            return True
        at += 8 + length + length % 2
    return None


def _mp4(file: BinaryIO, size: int) -> bool | None:
    at, is_fragmented = 0, False
    for _ in range(_MOST_PARTS):
        if at == size:  # A fragmented file looks whole after any fragment.
            return None if is_fragmented else False
        head = _read(file, at, 16)
        length = int.from_bytes(head[:4])
        length = int.from_bytes(head[8:]) if length == 1 else length
        if length < 8 or at + length > size:  # Some makers append data that is no box.
            return True if length >= 8 and head[4:8] in (b"mdat", b"moof") else None
        at, is_fragmented = at + length, is_fragmented or head[4:8] == b"moof"
    return None


def _asf(file: BinaryIO, size: int) -> bool | None:
    properties = _read(file, 0, _TAIL_BYTES).partition(_ASF_FILE_PROPERTIES)[2]
    if len(properties) < 76:
        return None
    stated, flags = struct.unpack_from("<24xQ40xI", properties)
    is_broadcast = flags & 1
    return None if is_broadcast or not stated else size < stated


def _flv(file: BinaryIO, size: int) -> bool | None:
    number = _read(file, 0, _HEAD_BYTES).partition(b"\0\x08filesize\0")[2][:8]
    stated = struct.unpack(">d", number)[0] if len(number) == 8 else 0
    return size < stated if 0 < size <= stated else None


def _matroska(file: BinaryIO, size: int) -> bool | None:
    before, _, rest = _read(file, 0, _HEAD_BYTES).partition(_MATROSKA_SEGMENT)
    if len(rest) < 8 or not rest[0]:
        return None
    width = 9 - rest[0].bit_length()  # The first set bit gives the number's own length.
    unknown = (1 << 7 * width) - 1
    length = int.from_bytes(rest[:width]) & unknown
    return None if length == unknown else size < len(before) + 4 + width + length


def _transport_stream(file: BinaryIO, size: int) -> bool | None:
    """It has no header, so only a cut inside a packet shows."""
    tail = _tail(file, size)[-_HEAD_BYTES:]
    starts = [
        (stride, start)
        for stride in _TS_STRIDES
        for start in range(min(stride, len(tail) - 2 * stride))
        if set(tail[start::stride]) == {_TS_SYNC}
    ]
    lasts = [(len(tail) - start - 1) % stride + 1 for stride, start in starts]
    return True if lasts and max(lasts) < _TS_PACKET else None


def _ogg(file: BinaryIO, size: int) -> bool | None:
    _, mark, page = _tail(file, size).rpartition(b"OggS\0")
    if not mark:
        return None
    if len(page) < 22:
        return True
    sizes = page[22 : 22 + page[21]]
    return not page[0] & _OGG_LAST_PAGE or len(page) < 22 + page[21] + sum(sizes)


def _gif(file: BinaryIO, size: int) -> bool | None:
    return not _tail(file, size).rstrip(b"\0\r\n").endswith(b";")


def _read(file: BinaryIO, start: int, count: int) -> bytes:
    file.seek(start)
    return file.read(count)


def _tail(file: BinaryIO, size: int) -> bytes:
    return _read(file, max(size - _TAIL_BYTES, 0), _TAIL_BYTES)


_CHECKS: dict[str, Callable[[BinaryIO, int], bool | None]] = {
    "asf": _asf,
    "avi": _avi,
    "flv": _flv,
    "gif": _gif,
    "matroska": _matroska,
    "mov": _mp4,
    "mpegts": _transport_stream,
    "ogg": _ogg,
}
