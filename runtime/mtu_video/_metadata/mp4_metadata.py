"""What a camera writes into an MP4 or QuickTime file, and FFmpeg drops or puts out of reach.

Photo libraries look for the date, the place, the lens and the slow-motion intent only in the boxes
where cameras write them. So those boxes are carried over as they are, less what is no longer true.
"""

import struct
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO, Self

from .boxes import Box, body_of, boxes_in, edited, find, packed, replace_index, top_level
from .tags import OUR_NAME, Tags

_XMP = bytes.fromhex("be7acfcb97a942e89c71999491e3afac")
_SPHERICAL = bytes.fromhex("ffcc8263f8554a938814587a02521fdd")
_STRUCTURE = {  # which the muxer writes anew, or has no need of
    *(b"ftyp", b"mdat", b"moov", b"free", b"skip", b"wide", b"moof", b"mfra", b"sidx", b"styp"),
    *(b"mvhd", b"trak", b"iods", b"mvex", b"tkhd", b"edts", b"mdia", b"tref", b"tapt", b"load"),
}
_NOTES = (b"udta", b"meta")
_OF_THE_OLD_FILE = (b"chpl", b"\xa9too", b"\xa9enc", b"\xa9swr", b"hnti", b"hinf")
_OF_THE_WHOLE_CLIP = (b"HMMT", b"XMP_")  # GoPro's highlights, and XMP with its size and length
_READ_AS_TAGS = (b"meta", b"loci", b"name", b"titl", b"auth", b"cprt", b"free", b"hdlr")
_CURVES = (b"gama", b"logs")  # in the sample description; the second marks Apple Log
_DESCRIPTIONS = [b"mdia", b"minf", b"stbl", b"stsd"]
_VIDEO_DESCRIPTION_BYTES, _LARGEST_BOX = 78, 1 << 28
_MUXER_TAGS = {  # which FFmpeg writes to MP4 and to MOV alike
    *("title", "artist", "album", "comment", "copyright", "date", "description", "genre"),
    *("creation_time", "location", "location-eng", "timecode"),
}


@dataclass
class Mp4Metadata:
    """Empty for any other kind of input."""

    index_first: bool = False
    movie: list[Box] = field(default_factory=list)
    track: list[Box] = field(default_factory=list)
    curves: list[Box] = field(default_factory=list)
    beside: list[Box] = field(default_factory=list)  # at the top level
    dropped: list[str] = field(default_factory=list)

    @classmethod
    def read(cls, path: Path, track_id: int, *, is_whole: bool, is_spherical: bool) -> Self:
        """`is_whole` is false for an excerpt or a rearranged picture."""
        with path.open("rb") as file:
            places = top_level(file)
            top = [
                Box(p.kind, body_of(file, p) if p.end - p.start < _LARGEST_BOX else b"")
                for p in places
                if p.kind == b"moov" or p.kind not in _STRUCTURE
            ]
        order = [place.kind for place in places if place.kind in (b"moov", b"mdat")]
        found = cls(index_first=order[:1] == [b"moov"])
        movie = boxes_in(next((box.body for box in top if box.kind == b"moov"), b""))
        tracks = (body for kind, body in movie if kind == b"trak" and _id_of(body) == track_id)
        track = next(tracks, b"")
        for box in top:
            found._sort(box, found.beside, is_whole and box.body.startswith(_XMP))
        for box in movie:
            found._sort(found._pruned(box, is_whole), found.movie, box.kind in _NOTES)
        for box in boxes_in(track):
            if box.body.startswith(_SPHERICAL):  # if it is lost, it is announced by its own name
                found.track += [box] * is_spherical
            else:
                found._sort(found._pruned(box, is_whole), found.track, box.kind in _NOTES)
        found.curves = [box for box in _description_boxes(track) if box.kind in _CURVES]
        return found

    def lost_in(self, muxer: str) -> list[str]:
        """The names of the boxes that neither reach such an output nor become its tags."""
        lost = list(self.dropped)
        if muxer not in ("mp4", "mov"):
            notes = [box for box in (*self.movie, *self.track) if box.kind == b"udta"]
            inside = [box for note in notes for box in boxes_in(note.body)]
            unread = [b for b in inside if b.kind not in _READ_AS_TAGS and b.kind[0] != 0xA9]
            lost += map(_name_of, (*self.beside, *self.curves, *unread))
        return list(dict.fromkeys(lost))

    def write_into(self, file: BinaryIO, tags: Tags) -> None:
        """Finish a file that FFmpeg's muxer has just closed."""
        replace_index(file, lambda movie: self._movie(movie, tags), first=self.index_first)
        file.seek(0, 2)
        file.write(packed(self.beside))

    def _sort(self, box: Box, kept: list[Box], keeps: bool) -> None:
        if keeps:
            kept.append(box)
        elif box.kind not in _STRUCTURE:
            self.dropped.append(_name_of(box))

    def _pruned(self, box: Box, is_whole: bool) -> Box:
        if box.kind != b"udta":
            return box
        kept: list[Box] = []
        for inner in boxes_in(box.body):
            if inner.kind not in _OF_THE_OLD_FILE:
                self._sort(inner, kept, is_whole or inner.kind not in _OF_THE_WHOLE_CLIP)
        return Box(box.kind, packed(kept))

    def _movie(self, movie: bytes, tags: Tags) -> bytes:
        boxes = _merged(boxes_in(movie), self.movie, tags)
        others = {k: v for k, v in tags.of_file.items() if k.lower() not in _MUXER_TAGS}
        if others and not self.movie:  # the muxer's own way to these would cost the cover art
            boxes.append(_keyed_list(others))
        for index, (kind, body) in enumerate(boxes):
            if kind == b"trak" and OUR_NAME.encode() in find(body, *_DESCRIPTIONS):
                track = packed(_merged(boxes_in(body), self.track, tags))
                boxes[index] = Box(kind, edited(track, _DESCRIPTIONS, self._description))
                break
        return packed(boxes)

    def _description(self, table: bytes) -> bytes:
        kind, body = boxes_in(table[8:])[0]
        head, own = body[:_VIDEO_DESCRIPTION_BYTES], body[_VIDEO_DESCRIPTION_BYTES:]
        padding = own[len(packed(boxes_in(own))) :]
        # For any stereo, FFmpeg declares Apple's eyes in two layers. Ours share each frame.
        own = edited(own, [b"vexu"], lambda v: packed(b for b in boxes_in(v) if b.kind != b"eyes"))
        replaced = {box.kind for box in self.curves}
        boxes = [b for b in boxes_in(own) if b.kind not in replaced and b != Box(b"vexu", b"")]
        return table[:8] + packed([Box(kind, head + packed(boxes + self.curves) + padding)])


def _merged(written: list[Box], original: list[Box], tags: Tags) -> list[Box]:
    """The original's boxes take the place of the muxer's, but for its list of chapters."""
    chapters = [
        inner
        for box in written
        if box.kind == b"udta"
        for inner in boxes_in(box.body)
        if inner.kind == b"chpl"
    ]
    carried = []
    for kind, body in original:
        for old, new in tags.moved.items():
            body = body.replace(old.encode(), new.encode())
        if kind == b"meta":
            body = _without(body, tags.stale)
        elif kind == b"udta":
            body = edited(body, [b"meta"], lambda meta: _without(meta, tags.stale))
            body, chapters = body + packed(chapters), []
        carried.append(Box(kind, body))
    replaced = {box.kind for box in carried}
    return [box for box in written if box.kind not in replaced] + carried


def _without(meta: bytes, stale: Collection[str]) -> bytes:
    """A `meta` box's body, less the encoder's name and the given keys."""
    head = b"" if meta[4:8] == b"hdlr" else meta[:4]  # QuickTime's has no version
    meta = meta[len(head) :]
    keys = boxes_in(find(meta, b"keys")[8:])
    kept = [i for i, key in enumerate(keys, 1) if key.body.decode("latin-1") not in stale]
    renumbered: dict[bytes, bytes | None] = dict.fromkeys(
        (*_OF_THE_OLD_FILE, *(i.to_bytes(4) for i in range(1, len(keys) + 1)))
    )
    renumbered |= {old.to_bytes(4): new.to_bytes(4) for new, old in enumerate(kept, 1)}

    def items(body: bytes) -> bytes:
        named = ((renumbered.get(kind, kind), item) for kind, item in boxes_in(body))
        return packed(Box(kind, item) for kind, item in named if kind)

    meta = edited(meta, [b"keys"], lambda _: _key_table([keys[i - 1] for i in kept]))
    return head + edited(meta, [b"ilst"], items)


def _keyed_list(tags: dict[str, str]) -> Box:
    """Tags of any name, as QuickTime stores them."""
    keys = [Box(b"mdta", key.encode(errors="surrogateescape")) for key in tags]
    texts = [struct.pack(">II", 1, 0) + t.encode(errors="surrogateescape") for t in tags.values()]
    items = [Box(i.to_bytes(4), packed([Box(b"data", text)])) for i, text in enumerate(texts, 1)]
    handler = Box(b"hdlr", bytes(8) + b"mdta" + bytes(14))
    return Box(
        b"meta", packed([handler, Box(b"keys", _key_table(keys)), Box(b"ilst", packed(items))])
    )


def _key_table(keys: list[Box]) -> bytes:
    return struct.pack(">II", 0, len(keys)) + packed(keys)


def _description_boxes(track: bytes) -> list[Box]:
    entries = boxes_in(find(track, *_DESCRIPTIONS)[8:])
    return boxes_in(entries[0].body[_VIDEO_DESCRIPTION_BYTES:]) if entries else []


def _id_of(track: bytes) -> int:
    header = find(track, b"tkhd")
    start = 20 if header[:1] == b"\1" else 12
    return int.from_bytes(header[start : start + 4])


def _name_of(box: Box) -> str:
    return "XMP" if box.body.startswith(_XMP) else box.kind.decode("latin-1").strip("_ ")
