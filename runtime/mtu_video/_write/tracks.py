"""Choosing what becomes of each of the input's side streams, and reading their packets."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import closing
from fractions import Fraction
from typing import Any

import av
from av.stream import Stream

from mtu_runtime.internal.commands import listed

from .._read.demuxing import Demuxer, is_cover, time_of
from .._read.libav import codec_name, codec_tag
from .._read.video_source import VideoSource
from .muxing import MP4_MUXERS, Y4M, Track
from .rehearsal import Rehearsal
from .side_streams import COPY, ways_to_carry

_PACKETS_READ, _PACKETS_TRIED = 1000, 8
_LONGEST_LEAD_IN = Fraction(1, 8)  # seconds before zero; only MP4's edit lists can hide more
_CONTAINERS = {"matroska": "Matroska", "webm": "WebM", "mpegts": "MPEG-TS", Y4M: "Y4M"}


class Tracks:
    """`ways` holds, for each stream that is kept, the ways that are left to try, best first."""

    def __init__(self, source: VideoSource, rehearsal: Rehearsal) -> None:
        self._source, self._rehearsal, self._muxer = source, rehearsal, rehearsal.plan.muxer
        self._searches = source.demuxer.may_hide_tracks and source.is_rereadable
        self._covers: dict[int, bytes] = {}
        self.ways: dict[int, list[str]] = {}

    def choose(self, other_containers: Callable[[], dict[str, Rehearsal]]) -> list[str]:
        """Return the notices. Advice is given only where one of the other containers took it."""
        source, container = self._source, _CONTAINERS.get(self._muxer, self._muxer.upper())
        if not source.is_rereadable:
            return left_out(side_streams(source.demuxer), "the input is a pipe")
        notices, lost = [], defaultdict(list)
        with closing(self.open()) as demuxer:
            streams = side_streams(demuxer)
            samples = _samples(demuxer, streams, to_the_end=self._searches)
            self._searches &= _forms(demuxer) != _forms(source.demuxer)
            for stream in streams:
                tried = samples[stream.index]
                if is_cover(stream) and tried:
                    self._covers[stream.index] = bytes(tried[0])
                if ways := self._ways(stream, tried, self._rehearsal):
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
        return Demuxer(source.files[0], source.excerpt, source.demuxer if self._searches else None)

    def chosen(self, demuxer: Demuxer) -> list[Track]:
        streams = demuxer.container.streams
        return [Track(streams[i], ways[0], self._covers.get(i)) for i, ways in self.ways.items()]

    def packets(self, demuxer: Demuxer, until: Fraction | None) -> Iterator[av.Packet]:
        """Those within the excerpt, and before `until`."""
        clock = demuxer.clock
        start = clock.start if self._muxer in MP4_MUXERS else max(clock.start, -_LONGEST_LEAD_IN)
        end = clock.end if until is None else min(until, clock.end)
        if clock.start == 0:  # a subtitle that began a while ago may still be showing
            demuxer.seek(Fraction(-10))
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
            yield packet

    def _ways(self, stream: Stream, samples: list[av.Packet], rehearsal: Rehearsal) -> list[str]:
        plan = rehearsal.plan
        is_new_m2ts = rehearsal.contents.is_m2ts and self._source.container.format.name != "mpegts"
        ways = ways_to_carry(
            stream, plan.muxer, lossless=plan.quality.lossless, is_blu_ray=is_new_m2ts
        )
        for index, way in enumerate(ways if plan.muxer != Y4M else []):
            if stream.codec_context:
                stream.codec_context.flush_buffers()
            if rehearsal.holds(Track(stream, way, self._covers.get(stream.index)), samples):
                return ways[index:]
        return []


def side_streams(demuxer: Demuxer) -> list[Stream]:
    has_chapters = bool(demuxer.container.chapters())

    def is_made_anew(stream: Stream) -> bool:
        """MP4 keeps its chapters and its timecode as tracks too."""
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
        and codec_name(stream) not in ("dvd_nav_packet", "epg")  # they describe the old medium
    ]


def chapters_of(source: VideoSource, until: Fraction | None) -> list[Any]:
    kept, clock = [], source.demuxer.clock
    last = clock.end if until is None else min(until, clock.end)
    for chapter in source.container.chapters():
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
    samples: dict[int, list[av.Packet]] = {stream.index: [] for stream in streams}
    for count, packet in enumerate(demuxer.packets() if streams else []):
        if packet.stream_index in samples and len(samples[packet.stream_index]) < _PACKETS_TRIED:
            samples[packet.stream_index].append(packet)
        if count > _PACKETS_READ and (not to_the_end or all(samples.values())):
            break
    return samples
