"""What a camera writes into an MP4 or QuickTime file, and FFmpeg drops or puts out of reach.

Photo libraries look for the date, the place, the lens and the slow-motion intent only in the boxes
where cameras write them. So those boxes are carried over as they are, less what is no longer true.
"""

import struct
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO, Self

from .._read.errors import reading
from .boxes import (
    Box,
    Place,
    body_of,
    boxes_in,
    edited,
    find,
    packed,
    place_of,
    places_in,
    replace_index,
)
from .tags import OUR_NAME, Tags

_XMP = bytes.fromhex("be7acfcb97a942e89c71999491e3afac")
_SPHERICAL = bytes.fromhex("ffcc8263f8554a938814587a02521fdd")
# The muxer writes these anew, or has no need of them.
_STRUCTURE = {
    *(b"ftyp", b"mdat", b"moov", b"free", b"skip", b"wide", b"moof", b"mfra", b"sidx", b"styp"),
    *(b"mvhd", b"trak", b"iods", b"mvex", b"tkhd", b"edts", b"mdia", b"tref", b"tapt", b"load"),
}
_NOTES = (b"udta", b"meta")
_OF_THE_OLD_FILE = (b"chpl", b"\xa9too", b"\xa9enc", b"\xa9swr", b"hnti", b"hinf")
_OF_THE_WHOLE_CLIP = (b"HMMT", b"XMP_")  # GoPro's highlights, and XMP with its size and length
_READ_AS_TAGS = (b"meta", b"loci", b"name", b"titl", b"auth", b"cprt", b"free", b"hdlr")
_CURVES = (b"gama", b"logs")  # These lie in the sample description. The second marks Apple Log.
_DESCRIPTIONS = [b"mdia", b"minf", b"stbl", b"stsd"]
_VIDEO_DESCRIPTION_BYTES, _SIZE_IN_DESCRIPTION = 78, 24
_MOST_KEPT_BYTES = 1 << 25  # The boxes that would pass this sum are announced as lost.
# FFmpeg writes these tags to MP4 and to MOV alike.
_MUXER_TAGS = {
    *("title", "artist", "album", "comment", "copyright", "date", "description", "genre"),
    *("creation_time", "location", "location-eng", "timecode"),
}


@dataclass
class Mp4Metadata:
    """The boxes of an MP4 or QuickTime input that are carried over. Other inputs have none."""

    index_first: bool = False
    movie: list[Box] = field(default_factory=list)
    track: list[Box] = field(default_factory=list)
    curves: list[Box] = field(default_factory=list)
    beside: list[Box] = field(default_factory=list)  # at the top level
    dropped: list[str] = field(default_factory=list)
    stated_size: tuple[int, ...] = ()  # the width and height in the video's description
    _room: int = _MOST_KEPT_BYTES

    @classmethod
    def read(cls, path: Path, track_id: int, *, is_whole: bool, is_spherical: bool) -> Self:
        """`is_whole` is false for an excerpt or a rearranged picture."""
        found = cls()
        with reading(path), path.open("rb") as file:
            top, movie = places_in(file), place_of(file, None, b"moov")
            order = [place.kind for place in top if place.kind in (b"moov", b"mdat")]
            found.index_first = order[:1] == [b"moov"]
            in_movie = places_in(file, movie) if movie else []
            tracks = (p for p in in_movie if p.kind == b"trak" and _id_of(file, p) == track_id)
            track = next(tracks, None)
            for place in top:
                keeps = is_whole and _head(file, place).body == _XMP
                found._take(file, place, found.beside, keeps=keeps, is_whole=is_whole)
            for place in in_movie:
                found._take(file, place, found.movie, keeps=place.kind in _NOTES, is_whole=is_whole)
            for place in places_in(file, track) if track else []:
                is_projection = _head(file, place).body == _SPHERICAL
                if is_spherical or not is_projection:  # Its loss is announced by its own name.
                    keeps = is_projection or place.kind in _NOTES
                    found._take(file, place, found.track, keeps=keeps, is_whole=is_whole)
            table = place_of(file, track, *_DESCRIPTIONS) if track else None
            descriptions = boxes_in(body_of(file, table, _MOST_KEPT_BYTES)[8:])
        if descriptions and len(body := descriptions[0].body) >= _VIDEO_DESCRIPTION_BYTES:
            found.stated_size = struct.unpack_from(">HH", body, _SIZE_IN_DESCRIPTION)
            inner = boxes_in(body[_VIDEO_DESCRIPTION_BYTES:])
            found.curves = [box for box in inner if box.kind in _CURVES]
        return found

    def with_true_crop(self, notes: dict[str, bytes], width: int, height: int) -> dict[str, bytes]:
        """FFmpeg measures the clean aperture from the size that the track states.

        The frames may be larger, as IMX's are. The aperture then keeps its size about their centre.
        """
        if not (self.stated_size and "frame_cropping" in notes):
            return notes
        top, bottom, left, right = struct.unpack_from("<4I", notes["frame_cropping"])
        across, down = width - self.stated_size[0], height - self.stated_size[1]
        edges = top + down // 2, bottom - -down // 2, left + across // 2, right - -across // 2
        return notes | {"frame_cropping": struct.pack("<4I", *(max(edge, 0) for edge in edges))}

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

    def _take(
        self, file: BinaryIO, place: Place, kept: list[Box], *, keeps: bool, is_whole: bool
    ) -> None:
        """Add the box to `kept`, or note its loss. Only a box that is kept is read."""
        if keeps and place.kind == b"udta":
            inside: list[Box] = []
            for inner in places_in(file, place):
                if inner.kind not in _OF_THE_OLD_FILE:
                    holds = is_whole or inner.kind not in _OF_THE_WHOLE_CLIP
                    self._read(file, inner, inside, keeps=holds)
            kept.append(Box(place.kind, packed(inside)))
        else:
            self._read(file, place, kept, keeps=keeps)

    def _read(self, file: BinaryIO, place: Place, kept: list[Box], *, keeps: bool) -> None:
        if keeps and place.size <= self._room:
            self._room -= place.size
            kept.append(Box(place.kind, body_of(file, place, place.size)))
        elif place.kind not in _STRUCTURE:
            self.dropped.append(_name_of(_head(file, place)))

    def _movie(self, movie: bytes, tags: Tags) -> bytes:
        boxes = _merged(boxes_in(movie), self.movie, tags)
        others = {k: v for k, v in tags.of_file.items() if k.lower() not in _MUXER_TAGS}
        if others and not self.movie:  # The muxer could write these only without the cover art.
            boxes.append(_keyed_list(others))
        for index, (kind, body) in enumerate(boxes):
            if kind == b"trak" and OUR_NAME.encode() in find(body, *_DESCRIPTIONS):
                track = _with_clean_size(packed(_merged(boxes_in(body), self.track, tags)))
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
    head = b"" if meta[4:8] == b"hdlr" else meta[:4]  # QuickTime's has no version.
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


def _with_clean_size(track: bytes) -> bytes:
    """FFmpeg's `clef` box gives the whole frame's size, which QuickTime Player would then show."""
    description = boxes_in(find(track, *_DESCRIPTIONS)[8:])[0].body
    aperture = find(description[_VIDEO_DESCRIPTION_BYTES:], b"clap")
    if not aperture:
        return track
    whole = struct.unpack_from(">HH", description, _SIZE_IN_DESCRIPTION)
    ratios = struct.unpack_from(">4I", aperture)

    def cropped(clef: bytes) -> bytes:
        shown = struct.unpack_from(">II", clef, 4)
        sides = (shown[i] * ratios[2 * i] // (ratios[2 * i + 1] * whole[i]) for i in (0, 1))
        return clef[:4] + struct.pack(">II", *sides)

    return edited(track, [b"tapt", b"clef"], cropped)


def _head(file: BinaryIO, place: Place) -> Box:
    """The box with only the first bytes of its body, which are what names a `uuid` box."""
    return Box(place.kind, body_of(file, place, len(_XMP)))


def _id_of(file: BinaryIO, track: Place) -> int:
    header = body_of(file, place_of(file, track, b"tkhd"), 24)
    start = 20 if header[:1] == b"\1" else 12
    return int.from_bytes(header[start : start + 4])


def _name_of(box: Box) -> str:
    return "XMP" if box.body.startswith(_XMP) else box.kind.decode("latin-1").strip("_ ")
