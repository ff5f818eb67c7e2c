"""The boxes of MP4 and QuickTime files."""

import os
import struct
from collections.abc import Callable, Iterable, Iterator
from typing import BinaryIO, NamedTuple

_MOST_TOP_LEVEL = 1000  # a fragmented file has two for each fragment, and none that matter
_BLOCK = 1 << 22


class Box(NamedTuple):
    kind: bytes
    body: bytes


class Place(NamedTuple):
    kind: bytes
    start: int
    body_start: int
    end: int


def boxes_in(data: bytes) -> list[Box]:
    """As far as they are well formed."""
    places = _places(lambda start, size: data[start : start + size], len(data))
    return [Box(place.kind, data[place.body_start : place.end]) for place in places]


def top_level(file: BinaryIO) -> list[Place]:
    places = _places(lambda start, size: read_at(file, start, size), file.seek(0, os.SEEK_END))
    return [place for place, _ in zip(places, range(_MOST_TOP_LEVEL), strict=False)]


def read_at(file: BinaryIO, start: int, size: int) -> bytes:
    file.seek(start)
    return file.read(size)


def body_of(file: BinaryIO, place: Place) -> bytes:
    return read_at(file, place.body_start, place.end - place.body_start)


def packed(boxes: Iterable[Box]) -> bytes:
    return b"".join(struct.pack(">I4s", len(body) + 8, kind) + body for kind, body in boxes)


def find(data: bytes, *path: bytes) -> bytes:
    """The body of the first box on that path, or nothing."""
    for kind in path:
        data = next((box.body for box in boxes_in(data) if box.kind == kind), b"")
    return data


def edited(data: bytes, path: list[bytes], change: Callable[[bytes], bytes]) -> bytes:
    """With the body of every box on that path changed."""
    if not path:
        return change(data)
    return packed(
        Box(kind, edited(body, path[1:], change) if kind == path[0] else body)
        for kind, body in boxes_in(data)
    )


def replace_index(file: BinaryIO, change: Callable[[bytes], bytes], *, first: bool) -> None:
    """Change the `moov` box that ends a file. With `first`, move it before the media."""
    places = top_level(file)
    index = next(place for place in reversed(places) if place.kind == b"moov")
    movie, start = change(body_of(file, index)), index.start
    file.truncate(index.start)
    if first:
        start, shift = places[0].end, 0
        while (size := len(_with_offsets_moved(movie, shift)) + 8) != shift:
            shift = size
        movie = _with_offsets_moved(movie, shift)
        for end in range(index.start, start, -_BLOCK):
            begin = max(end - _BLOCK, start)
            block = read_at(file, begin, end - begin)
            file.seek(begin + shift)
            file.write(block)
    file.seek(start)
    file.write(packed([Box(b"moov", movie)]))


def _with_offsets_moved(movie: bytes, shift: int) -> bytes:
    def moved(box: Box) -> Box:
        if box.kind not in (b"stco", b"co64"):
            return box
        (count,) = struct.unpack_from(">I", box.body, 4)
        stored = struct.unpack_from(f">{count}{'I' if box.kind == b'stco' else 'Q'}", box.body, 8)
        offsets = [offset + shift for offset in stored]
        kind, code = (b"stco", "I") if max(offsets, default=0) < 2**32 else (b"co64", "Q")
        return Box(kind, box.body[:8] + struct.pack(f">{count}{code}", *offsets))

    tables = [b"trak", b"mdia", b"minf", b"stbl"]
    return edited(movie, tables, lambda table: packed(map(moved, boxes_in(table))))


def _places(read: Callable[[int, int], bytes], length: int) -> Iterator[Place]:
    start = 0
    while start + 8 <= length:
        head = read(start, 16)
        size, kind, header = int.from_bytes(head[:4]), head[4:8], 8
        if size == 1:
            size, header = int.from_bytes(head[8:]), 16
        if size == 0 and kind == b"mdat":
            size = length - start
        if size < header or start + size > length:
            return
        yield Place(kind, start, start + header, start + size)
        start += size
