"""The boxes of MP4 and QuickTime files."""

import os
import struct
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import islice
from typing import BinaryIO, NamedTuple

_MOST_BOXES = 1000  # A fragmented file has more at its top level, but none that matter.
_BLOCK = 1 << 22


class Box(NamedTuple):
    kind: bytes
    body: bytes


class Place(NamedTuple):
    kind: bytes
    start: int
    body_start: int
    end: int

    @property
    def size(self) -> int:
        """The size of the body."""
        return self.end - self.body_start


def boxes_in(data: bytes) -> list[Box]:
    """The boxes in `data`, as far as they are well formed."""
    places = _places(lambda start, size: data[start : start + size], 0, len(data))
    return [Box(place.kind, data[place.body_start : place.end]) for place in places]


def places_in(file: BinaryIO, parent: Place | None = None) -> list[Place]:
    """Where the boxes inside `parent` lie, or those at the top level. No body is read."""
    start, end = (parent.body_start, parent.end) if parent else (0, file.seek(0, os.SEEK_END))
    return list(islice(_places(partial(read_at, file), start, end), _MOST_BOXES))


def place_of(file: BinaryIO, parent: Place | None, *path: bytes) -> Place | None:
    """Where the first box on that path lies."""
    for kind in path:
        parent = next((place for place in places_in(file, parent) if place.kind == kind), None)
        if parent is None:
            break
    return parent


def read_at(file: BinaryIO, start: int, size: int) -> bytes:
    file.seek(start)
    return file.read(size)


def body_of(file: BinaryIO, place: Place | None, most: int) -> bytes:
    """The box's body, or its first `most` bytes."""
    return read_at(file, place.body_start, min(place.size, most)) if place else b""


def packed(boxes: Iterable[Box]) -> bytes:
    return b"".join(struct.pack(">I4s", len(body) + 8, kind) + body for kind, body in boxes)


def find(data: bytes, *path: bytes) -> bytes:
    """The body of the first box on that path, or nothing."""
    for kind in path:
        data = next((box.body for box in boxes_in(data) if box.kind == kind), b"")
    return data


def edited(data: bytes, path: list[bytes], change: Callable[[bytes], bytes]) -> bytes:
    """`data`, with the body of every box on that path changed."""
    if not path:
        return change(data)
    return packed(
        Box(kind, edited(body, path[1:], change) if kind == path[0] else body)
        for kind, body in boxes_in(data)
    )


def replace_index(file: BinaryIO, change: Callable[[bytes], bytes], *, first: bool) -> None:
    """Change the `moov` box that ends a file. With `first`, move it before the media."""
    places = places_in(file)
    index = next(place for place in reversed(places) if place.kind == b"moov")
    movie, start = change(body_of(file, index, index.size)), index.start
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


def _places(read: Callable[[int, int], bytes], start: int, end: int) -> Iterator[Place]:
    while start + 8 <= end:
        head = read(start, 16)
        size, kind, header = int.from_bytes(head[:4]), head[4:8], 8
        if size == 1:
            size, header = int.from_bytes(head[8:]), 16
        elif size == 0 and any(kind):  # Such a box runs to the end. Plain zeros are padding.
            size = end - start
        if size < header or start + size > end:
            return
        yield Place(kind, start, start + header, start + size)
        start += size
