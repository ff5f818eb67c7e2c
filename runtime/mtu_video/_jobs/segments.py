"""Encoded frames on disk, in files that are good up to wherever their writing stopped.

Note [Segments]
Restarting an encoder costs a keyframe, so a segment is as long as its run: one encoder's packets,
appended as they come. Packets come out of order, so each is marked if no earlier frame is then
missing. A segment can be cut after any such packet, and another can begin there. Every writer makes
a file of its own, so a worker that was given up for dead cannot spoil the one that took over.
"""

import os
import re
import secrets
import stat
import struct
import time
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from enum import IntFlag
from fractions import Fraction
from itertools import islice
from pathlib import Path
from typing import BinaryIO, NamedTuple

import av
from av.packet import PacketSideData

from mtu_runtime import MtuError
from mtu_runtime.internal.system import sync, sync_descriptor

from .._read.libav import SIDE_DATA_KINDS
from .._write.output import Encoded, Output
from .pipeline import BEGINNING, END, Span

_NAME = re.compile(r"(-?[0-9]{1,19})_[0-9a-f]{8}\.segment")  # It begins with the start's time.
# A record begins with its time, duration and marks, the sizes of its two parts, and a CRC.
_HEAD = struct.Struct("<qqBIII")
_SIDE = struct.Struct("<II")  # Each entry of side data begins with its kind and its size.
_CRC_BYTES = 4
_SYNC_SECONDS = 5
# A kill loses the frames inside the encoder, so one that holds more for longer is drained.
_MOST_HELD, _LONGEST_HELD_SECONDS = 42, 50


class _Mark(IntFlag):
    KEYFRAME = 1
    CUT = 2  # No earlier frame is missing.
    WARNING = 4  # The data is the warning's text.
    LAST = 8  # The time is where the segment ends.
    SKIPPED = 16  # The frame was still, and the model did not run on it.


class _Record(NamedTuple):
    time: int
    duration: int
    marks: _Mark
    data: bytes
    side_data: bytes


class SegmentWriter:
    def __init__(self, output: Output, folder: Path, start: int, threads: int | None) -> None:
        self._output, self._folder, self._threads = output, folder, threads
        self._skipped: set[int] = set()  # The times of such frames, until they are stored.
        self._begin(start)

    def note_skipped(self, at: int) -> None:
        self._skipped.add(at)

    def write(self, before: av.VideoFrame | None, after: av.VideoFrame) -> None:
        assert after.pts is not None
        held, now = self._held, time.monotonic()
        if len(held) > _MOST_HELD and now - next(iter(held.values())) > _LONGEST_HELD_SECONDS:
            self.close(after.pts)
            self._begin(after.pts)
        self._held[after.pts] = now
        self._store(self._encoder.encode(before, after))

    def warn(self, warnings: Iterable[str]) -> None:
        for warning in warnings:
            if warning not in self._warned:
                self._warned.add(warning)
                self._append(0, 0, _Mark.WARNING, warning.encode(errors="surrogateescape"))

    def close(self, end: int | None) -> None:
        """Drain the encoder. An `end` says that no frame before that time is left to do."""
        with self._file:
            self._store(self._encoder.finish())
            self._sync()  # A last record vouches for all before it, so they go first.
            self._append(self._latest + 1 if end is None else end, 0, _Mark.LAST)
            self._sync()

    def abandon(self) -> None:
        self._encoder.close()
        with suppress(OSError):
            self._file.close()

    def _begin(self, start: int) -> None:
        self._encoder = self._output.encoder(self._folder, self._threads)
        self._file = (self._folder / f"{start}_{secrets.token_hex(4)}.segment").open("xb")
        self._held: dict[int, float] = {}  # When each frame went into the encoder.
        self._warned: set[str] = set()
        self._latest, self._synced = start - 1, time.monotonic()

    def _store(self, packets: list[av.Packet]) -> None:
        self.warn(self._encoder.warnings)
        for packet in packets:
            assert packet.pts is not None
            del self._held[packet.pts]
            self._latest = max(self._latest, packet.pts)
            marks = _Mark.KEYFRAME if packet.is_keyframe else _Mark(0)
            if next(iter(self._held), END) > self._latest:
                marks |= _Mark.CUT
            if packet.pts in self._skipped:
                self._skipped.remove(packet.pts)
                marks |= _Mark.SKIPPED
            side_data = b"".join(
                _SIDE.pack(SIDE_DATA_KINDS.index(entry.data_type), entry.data_size) + bytes(entry)
                for entry in packet.iter_sidedata()
                if entry.data_type != "quality_stats"
            )
            data = bytes(packet) if packet.size else b""
            self._append(packet.pts, packet.duration or 0, marks, data, side_data)
        self._file.flush()
        if time.monotonic() - self._synced > _SYNC_SECONDS:
            self._sync()

    def _append(
        self, at: int, duration: int, marks: int, data: bytes = b"", side_data: bytes = b""
    ) -> None:
        head = _HEAD.pack(at, duration, marks, len(data), len(side_data), 0)[:-_CRC_BYTES]
        crc = _crc(head, data, side_data).to_bytes(_CRC_BYTES, "little")
        self._file.writelines([head, crc, data, side_data])

    def _sync(self) -> None:
        self._file.flush()
        sync(self._folder)  # The images that the records stand for must be safe first.
        sync_descriptor(self._file.fileno())
        self._synced = time.monotonic()


@dataclass
class Segment:
    """The part of a file that can be used: the frames from `start` up to `end`."""

    path: Path
    start: int
    end: int
    times: list[int] = field(default_factory=list)  # Those of its packets, in their order.
    warnings: list[str] = field(default_factory=list)
    skipped: list[int] = field(default_factory=list)  # The times of those that were still.

    def beginning(self, count: int) -> "Segment":
        """The shortest part that holds the first `count` frames and can be decoded alone."""
        shown = sorted(self.times)
        while count < len(shown) and max(self.times[:count]) != shown[count - 1]:
            count += 1
        return replace(self, times=self.times[:count])

    def packets(self, time_base: Fraction) -> Iterator[av.Packet]:
        records = (r for r in _records(self.path, verify=True) if _is_packet(r))
        count = 0
        for count, record in enumerate(islice(records, len(self.times)), 1):  # noqa: B007
            yield _packet(record, time_base)
        if count < len(self.times):
            # Without its last record, the file is verified when it is next read.
            os.truncate(self.path, self.path.stat().st_size - 1)
            raise MtuError(f"'{self.path}' is damaged. Run the command again to redo that part.")


def segments_in(folder: Path, span: Span) -> list[Segment]:
    """The segments that begin in the span, in order, each cut where the next begins."""
    by_start: dict[int, list[Path]] = {}
    for found in filter(None, map(_NAME.fullmatch, sorted(os.listdir(folder)))):
        start, path = int(found[1]), folder / found[0]
        if span.start <= start < span.end and _is_plain_file(path):
            by_start.setdefault(start, []).append(path)
    segments, limit = [], span.end
    for start in sorted(by_start, reverse=True):
        best = max((_usable(path, start, limit) for path in by_start[start]), key=lambda s: s.end)
        if best.end > start:
            segments.append(best)
            limit = start
    return segments[::-1]


def gaps_between(segments: list[Segment], span: Span) -> list[Span]:
    starts = [span.start, *(segment.end for segment in segments)]
    ends = [*(segment.start for segment in segments), span.end]
    return [Span(start, end) for start, end in zip(starts, ends, strict=True) if start < end]


def encoded_from_beginning(folder: Path, segments: list[Segment], time_base: Fraction) -> Encoded:
    """The work that is done, up to the first gap."""
    gaps = gaps_between(segments, Span())
    reached = gaps[0].start if gaps else END
    whole = [segment for segment in segments if BEGINNING < segment.end <= reached]
    return Encoded(
        folder,
        [at for segment in whole for at in segment.times],
        lambda: (packet for segment in whole for packet in segment.packets(time_base)),
        reached * time_base if gaps else None,
    )


def _usable(path: Path, start: int, limit: int) -> Segment:
    segment, usable, latest = Segment(path, start, start), 0, start
    for record in _records(path, verify=not _is_closed(path)):
        if _Mark.WARNING in record.marks:
            segment.warnings.append(record.data.decode(errors="surrogateescape"))
        elif _Mark.LAST in record.marks:
            segment.end = min(record.time, limit)
        elif record.time >= limit or not (
            record.data or _is_plain_file(path.parent / str(record.time))
        ):
            break
        else:
            segment.times.append(record.time)
            if _Mark.SKIPPED in record.marks:
                segment.skipped.append(record.time)
            latest = max(latest, record.time)
            if _Mark.CUT in record.marks:
                usable, segment.end = len(segment.times), latest + 1
    del segment.times[usable:]
    segment.skipped = [at for at in segment.skipped if at < segment.end]
    return segment


def _is_plain_file(path: Path) -> bool:
    """See Note [The progress folder is untrusted]."""
    try:
        return stat.S_ISREG(path.lstat().st_mode)
    except FileNotFoundError:
        return False


def _is_packet(record: _Record) -> bool:
    return not record.marks & (_Mark.WARNING | _Mark.LAST)


def _is_closed(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - _HEAD.size, 0))
        last = _read(file, verify=True)
    return last is not None and _Mark.LAST in last.marks


def _records(path: Path, *, verify: bool) -> Iterator[_Record]:
    with path.open("rb") as file:
        while record := _read(file, verify=verify):
            yield record


def _read(file: BinaryIO, *, verify: bool) -> _Record | None:
    """The next record, if it is whole. Without `verify`, a packet's data is cut to one byte."""
    head = file.read(_HEAD.size)
    if len(head) < _HEAD.size:
        return None
    at, duration, marks, size, side_size, crc = _HEAD.unpack(head)
    end = file.tell() + size + side_size
    if end > os.fstat(file.fileno()).st_size:
        return None
    if not (verify or marks & (_Mark.WARNING | _Mark.LAST)):
        record = _Record(at, duration, _Mark(marks), file.read(min(size, 1)), b"")
        file.seek(end)
        return record
    data, side_data = file.read(size), file.read(side_size)
    is_sound = crc == _crc(head[:-_CRC_BYTES], data, side_data)
    return _Record(at, duration, _Mark(marks), data, side_data) if is_sound else None


def _crc(head: bytes, data: bytes, side_data: bytes) -> int:
    return zlib.crc32(side_data, zlib.crc32(data, zlib.crc32(head)))


def _packet(record: _Record, time_base: Fraction) -> av.Packet:
    packet = av.Packet(len(record.data))  # A copy gets the padding that FFmpeg counts on.
    packet.update(record.data)
    packet.pts, packet.duration, packet.time_base = record.time, record.duration, time_base
    packet.is_keyframe = _Mark.KEYFRAME in record.marks
    rest = record.side_data
    while rest:
        kind, size = _SIDE.unpack_from(rest)
        entry = PacketSideData(kind, size)  # type: ignore[call-arg]
        entry.update(rest[_SIDE.size : _SIDE.size + size])
        packet.set_sidedata(entry)
        rest = rest[_SIDE.size + size :]
    return packet
