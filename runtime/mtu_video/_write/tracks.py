"""Choosing what becomes of each of the input's side streams, and reading their packets."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from fractions import Fraction
from typing import Any

import av
from av.stream import Stream

from mtu_runtime.internal.messages import listed

from .._read.demuxing import Demuxer, is_cover, time_of
from .._read.libav import codec_name, codec_tag
from .._read.source import Source
from .muxing import MP4_MUXERS, Track
from .output import container_name
from .rehearsal import Rehearsal
from .side_streams import COPY, ways_to_carry
from .video_settings import Y4M

_PACKETS_READ, _PACKETS_TRIED = 1000, 8
_LONGEST_LEAD_IN = Fraction(1, 8)  # Only MP4's edit lists can hide more seconds before zero.


class Tracks:
    """`ways` holds, for each stream that is kept, the ways that are left to try, best first."""

    def __init__(self, source: Source, first_opening: Demuxer, rehearsal: Rehearsal) -> None:
        self._first_opening = first_opening
        self._source, self._rehearsal, self._muxer = source, rehearsal, rehearsal.settings.muxer
        self._searches = first_opening.is_headerless and source.is_rereadable
        self._covers: dict[int, bytes] = {}
        self.ways: dict[int, list[str]] = {}

    def choose(self, other_containers: Callable[[], dict[str, Rehearsal]]) -> list[str]:
        """Return the notices. Advice is given only where one of the other containers took it."""
        source, container = self._source, container_name(self._muxer)
        if not source.is_rereadable:
            return left_out(side_streams(self._first_opening), "the input is a pipe")
        notices, lost = [], defaultdict(list)
        with closing(self.open()) as demuxer:
            streams = side_streams(demuxer)
            samples = _samples(demuxer, streams, to_the_end=self._searches)
            self._searches &= _forms(demuxer) != _forms(self._first_opening)
            for stream in streams:
                tried = samples[stream.index]
                if is_cover(stream) and tried:
                    self._covers[stream.index] = bytes(tried[0])
                if self._rehearsal.settings.quality.is_streamed and stream.type != "audio":
                    lost["a streamed output carries one picture and its sound"].append(stream)
                elif not tried and stream.type in ("video", "audio"):
                    # A player might choose such a stream, and then show or play nothing.
                    lost["there is nothing to copy"].append(stream)
                elif ways := self._ways(stream, tried, self._rehearsal):
                    self.ways[stream.index] = ways
                    if ways[0] != COPY:
                        notices.append(
                            f"{label([stream])} is converted to {ways[0]} for {container}."
                        )
                elif codec_name(stream) is None and stream.type != "attachment":
                    lost["FFmpeg does not know the codec"].append(stream)
                else:
                    others = other_containers().items()
                    fits = (suffix for suffix, other in others if self._ways(stream, tried, other))
                    advice = "".join(f", though it can to {suffix}" for suffix in list(fits)[:1])
                    lost[f"FFmpeg cannot write that to {container}{advice}"].append(stream)
            return notices + [line for why, each in lost.items() for line in left_out(each, why)]

    def open(self) -> Demuxer:
        source = self._source
        return Demuxer(
            source.files[0], source.excerpt, self._first_opening, searches=self._searches
        )

    def chosen(self, demuxer: Demuxer) -> list[Track]:
        streams = demuxer.container.streams
        return [Track(streams[i], ways[0], self._covers.get(i)) for i, ways in self.ways.items()]

    def packets(self, demuxer: Demuxer, until: Fraction | None) -> Iterator[av.Packet]:
        """The kept streams' packets that lie within the excerpt and before `until`."""
        clock = demuxer.clock
        start = clock.start if self._muxer in MP4_MUXERS else max(clock.start, -_LONGEST_LEAD_IN)
        end = clock.end if until is None else min(until, clock.end)
        if clock.start == 0:  # A subtitle that began a while ago may still be showing.
            demuxer.seek(Fraction(-10))
        # Another video stream can begin only at one of its keyframes.
        awaited = {s.index for s in demuxer.container.streams.video if clock.start == 0}
        for packet in demuxer.packets(until):
            if packet.stream_index not in self.ways:
                continue
            time = time_of(packet)
            if is_cover(packet.stream):
                packet.pts = packet.dts = 0
            elif time is not None:
                rest = (packet.duration or 0) + round(time / packet.time_base)
                if packet.stream.type == "subtitle" and time < 0 < rest:
                    packet.pts, packet.dts, packet.duration = 0, 0, rest
                elif not start <= time < end:
                    continue
                if packet.stream_index in awaited and not packet.is_keyframe:
                    continue
                awaited.discard(packet.stream_index)
                if packet.stream.type in ("subtitle", "data") and end < math.inf:
                    room = math.ceil((end - max(time, Fraction(0))) / packet.time_base)
                    packet.duration = min(packet.duration or 0, room)
            yield packet

    def _ways(self, stream: Stream, samples: list[av.Packet], rehearsal: Rehearsal) -> list[str]:
        is_new_m2ts = rehearsal.contents.is_m2ts and self._first_opening.format_name != "mpegts"
        cover = self._covers.get(stream.index)
        return _ways_that_hold(stream, samples, rehearsal, cover, is_blu_ray=is_new_m2ts)


def live_tracks(source: Source, rehearsal: Rehearsal) -> tuple[list[Track], list[str]]:
    """The tracks for the sound that comes along with the source's frames, and the notices."""
    tracks, notices, container = [], [], container_name(rehearsal.settings.muxer)
    for stream, samples in source.sounds.items():
        subject = f"The sound ({codec_name(stream)})"
        if ways := _ways_that_hold(
            stream, samples, rehearsal, None, is_blu_ray=rehearsal.contents.is_m2ts
        ):
            tracks.append(Track(stream, ways[0]))
            if ways[0] != COPY:
                notices.append(f"{subject} is converted to {ways[0]}.")
        else:
            advice = " --container nut or ts holds it." if container == "Y4M" else ""
            notices.append(f"{subject} is left out: {container} cannot hold it.{advice}")
    return tracks, notices


def _ways_that_hold(
    stream: Stream,
    samples: Sequence[av.Packet],
    rehearsal: Rehearsal,
    cover: bytes | None,
    *,
    is_blu_ray: bool,
) -> list[str]:
    settings, decoder = rehearsal.settings, stream.codec_context
    ways = ways_to_carry(
        stream, settings.muxer, lossless=settings.quality.lossless, is_blu_ray=is_blu_ray
    )
    # MPEG-TS describes AAC in each packet, and so gives it no header.
    if (
        settings.quality.needs_sound_header
        and codec_name(stream) == "aac"
        and not decoder.extradata
    ):
        ways = [way for way in ways if way != COPY]
    for index, way in enumerate(ways if settings.muxer != Y4M else []):
        if decoder:
            decoder.flush_buffers()
        if rehearsal.holds(Track(stream, way, cover), samples):
            if decoder:
                decoder.flush_buffers()
            return ways[index:]
    return []


def side_streams(demuxer: Demuxer) -> list[Stream]:
    has_chapters = bool(demuxer.container.chapters())

    def is_made_anew(stream: Stream) -> bool:
        """MP4 stores its chapters and its timecode as tracks, which the muxer makes again."""
        is_chapters = (
            has_chapters
            and codec_name(stream) == "bin_data"
            and codec_tag(stream) in ("text", "tx3g")
        )
        return stream.type == "data" and (is_chapters or codec_tag(stream) == "tmcd")

    streams = demuxer.container.streams
    return [
        stream
        for stream in streams
        if stream.index != demuxer.video.index
        and not is_made_anew(stream)
        and codec_name(stream) not in ("dvd_nav_packet", "epg")  # These describe the old medium.
    ]


def chapters_of(demuxer: Demuxer | None, until: Fraction | None) -> list[Any]:
    if demuxer is None:
        return []
    kept, clock = [], demuxer.clock
    last = clock.end if until is None else min(until, clock.end)
    for chapter in demuxer.container.chapters():
        tick = chapter["time_base"] or Fraction(1, 1000)
        start, end = (edge * tick - clock.shift for edge in (chapter["start"], chapter["end"]))
        if start < last and (end > 0 or start == end == 0):
            chapter["start"] = max(round(start / tick), 0)
            chapter["end"] = round((end if end < last else last) / tick)
            kept.append(chapter)
    return kept


def label(streams: list[Stream]) -> str:
    def content(stream: Stream) -> str:
        name = stream.metadata.get("filename") or codec_name(stream) or codec_tag(stream)
        return name or "unknown codec"

    return listed([f"Stream {s.index} ({s.type}, {content(s)})" for s in streams])


def left_out(streams: list[Stream], reason: str) -> list[str]:
    verb = "are" if len(streams) > 1 else "is"
    return [f"{label(streams)} {verb} left out: {reason}."] if streams else []


def _forms(demuxer: Demuxer) -> list[object]:
    """What an opening has learnt of the streams."""
    return [
        (codec_name(stream), getattr(stream.codec_context, "sample_rate", None))
        for stream in demuxer.container.streams
    ]


def _samples(
    demuxer: Demuxer, streams: list[Stream], *, to_the_end: bool
) -> dict[int, list[av.Packet]]:
    """Each stream's first packets. A picture or sound that has none is empty in the excerpt."""
    samples: dict[int, list[av.Packet]] = {stream.index: [] for stream in streams}
    needed = [samples[s.index] for s in streams if to_the_end or s.type in ("video", "audio")]
    for count, packet in enumerate(demuxer.packets() if streams else []):
        if packet.stream_index in samples and len(samples[packet.stream_index]) < _PACKETS_TRIED:
            samples[packet.stream_index].append(packet)
        if count > _PACKETS_READ and all(needed):
            break
    return samples
