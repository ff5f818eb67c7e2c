"""The output's tags: the input's, less those about its old bytes, and moved for an excerpt."""

import re
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from fractions import Fraction
from itertools import product
from typing import Self

from av.stream import Stream

from .._read.source import Source

OUR_NAME = "mtu-deblur"  # The video's `encoder` tag begins with this.
_OF_THE_CONTAINER = re.compile(
    r"major_brand|minor_version|compatible_brands|encoder|duration(-\w+)?"
    r"|has[a-z]+|canseektoend|last(keyframe)?(timestamp|location)|(data|video|audio|file)size"
    r"|metadatacreator|(\w+_)?um?id|operational_pattern_ul|wmfsdk\w+|isvbr|deviceconformance\w+",
    re.IGNORECASE,
)
_OF_THE_CODEC = re.compile(
    r"bps(-\w+)?|number_of_.+|_statistics_.+|alpha_mode|vendor_id|variant_bitrate", re.IGNORECASE
)
_OF_TWO_EYES = re.compile(r"com\.apple\.quicktime\.spatial\..+")
_DATES = ("creation_time", "com.apple.quicktime.creationdate", "date", "date-eng")
_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ])\d\d:\d\d:\d\d(\.\d{6})?")
_TIMECODE = re.compile(r"(\d\d):(\d\d):(\d\d)([:;.])(\d{2,3})")
_DV_DATE, _DV_TIME = 0x62, 0x63


@dataclass
class Tags:
    of_file: dict[str, str] = field(default_factory=dict)
    of_video: dict[str, str] = field(default_factory=dict)
    stale: set[str] = field(default_factory=set)  # the input's keys that were taken out
    moved: dict[str, str] = field(default_factory=dict)  # old values to new, of equal length

    @classmethod
    def of(cls, source: Source, *, is_rearranged: bool) -> Self:
        if source.demuxer is None:
            return cls()
        container, main = source.demuxer.container, source.demuxer.video
        tags, given = cls(), dict(container.metadata)
        tags.stale = {
            key
            for key, value in given.items()
            if _OF_THE_CONTAINER.fullmatch(key) or _OF_TWO_EYES.match(key) or value[:4] == "Lavf"
        }
        if main.name == "dvvideo" and not any(key.lower() == "creation_time" for key in given):
            given |= _dv_date(source.first_packet)
        video = stream_tags(main, same_bytes=False)
        for stream in container.streams.data:  # The muxer makes such a track anew from the tag.
            if "timecode" in stream.metadata:
                video.setdefault("timecode", stream.metadata["timecode"])
        for key, value in given.items():
            if key not in tags.stale:
                tags.of_file[key] = tags._moved(key, value, source)
        for key, value in video.items():
            if not (is_rearranged and key.lower() == "stereo_mode"):
                tags.of_video[key] = tags._moved(key, value, source)
        return tags

    def of_stream(self, stream: Stream, *, same_bytes: bool) -> dict[str, str]:
        given = stream_tags(stream, same_bytes=same_bytes)
        return {key: self.moved.get(value, value) for key, value in given.items()}

    def _moved(self, key: str, value: str, source: Source) -> str:
        new, seconds = value, source.excerpt.start
        if seconds and key.lower() in _DATES:
            new = later_date(value, seconds)
        elif seconds and key.lower() == "timecode":
            new = later_timecode(value, source.frames_before_excerpt, source.rate)
        if new != value and len(new) == len(value):
            self.moved[value] = new
        return new


def stream_tags(stream: Stream, *, same_bytes: bool) -> dict[str, str]:
    def is_stale(key: str) -> bool:
        if same_bytes:
            return key.lower().startswith("duration")
        return bool(_OF_THE_CONTAINER.fullmatch(key) or _OF_THE_CODEC.fullmatch(key))

    return {key: value for key, value in stream.metadata.items() if not is_stale(key)}


def later_date(text: str, seconds: Fraction) -> str:
    """The date moved on, in the same form and time zone. Other text stays as it is."""
    if not (found := _DATE.match(text)):
        return text
    try:
        date = datetime.fromisoformat(found[0]) + timedelta(seconds=float(seconds))
    except (ValueError, OverflowError):
        return text
    return date.isoformat(found[1], "microseconds" if found[2] else "seconds") + text[found.end() :]


def later_timecode(text: str, frames: int, rate: Fraction) -> str:
    if not (found := _TIMECODE.fullmatch(text)):
        return text
    hours, minutes, seconds, frame = (int(found[group]) for group in (1, 2, 3, 5))
    base = max(round(rate), 1)
    # Drop-frame timecode skips this many numbers each minute, but for every tenth.
    skipped = base // 15 if found[4] != ":" and base % 30 == 0 else 0
    minute, ten_minutes = 60 * base - skipped, 600 * base - 9 * skipped
    minutes += 60 * hours
    count = (60 * minutes + seconds) * base + frame - skipped * (minutes - minutes // 10) + frames
    tens, rest = divmod(count % (144 * ten_minutes), ten_minutes)
    number = 600 * base * tens + rest + skipped * (max(rest - skipped, 0) // minute)
    seconds, frame = divmod(number, base)
    clock = f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return f"{clock}{found[4]}{frame:0{len(found[5])}}"


def _dv_date(frame: bytes) -> dict[str, str]:
    """A tape's recording time is in each frame's auxiliary packs, which FFmpeg does not read."""
    places = (80 * block + 3 + 5 * pack for block, pack in product((3, 4, 5), range(15)))
    packs = {frame[at]: frame[at + 2 : at + 5] for at in places if at + 5 <= len(frame)}
    try:  # The numbers are in binary-coded decimal.
        day, month, year = (b & m for b, m in zip(packs[_DV_DATE], b"\x3f\x1f\xff", strict=True))
        second, minute, hour = (
            b & m for b, m in zip(packs[_DV_TIME], b"\x7f\x7f\x3f", strict=True)
        )
        text = bytes([year, month, day, hour, minute, second]).hex()
        date = datetime.strptime(text, "%y%m%d%H%M%S")
    except (KeyError, ValueError):
        return {}
    return {"creation_time": f"{date.isoformat()}.000000Z"} if date.year > 1990 else {}
