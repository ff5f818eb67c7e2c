"""Writing a video file, or Y4M to stdout, with the input's other streams."""

import dataclasses
from contextlib import suppress
from fractions import Fraction
from pathlib import Path

import av
from av.stream import Disposition, Stream

from .._console import notice
from .._errors import MtuError
from .arranging import Arranger
from .encoders import Quality, choose_encoding
from .muxing import VideoPlan, VideoTrack, can_inherit, open_output
from .pixel_formats import converted
from .rehearsal import REFUSALS, Rehearsal, first_packets
from .side_streams import Carrier
from .source import Source
from .video_source import open_container

_CHAPTER_MUXERS = ("mp4", "mov", "matroska", "webm", "nut")
_LONGEST_LEAD_IN = Fraction(1, 8)  # seconds before zero; only MP4's edit lists can hide more


class VideoSink:
    def __init__(
        self, path: Path | None, muxer: str, source: Source, quality: Quality, *, compare: bool
    ) -> None:
        self._source, self._muxer, self._quality = source, muxer, quality
        self._arranger = Arranger(source.first, compare=True) if compare else None
        plan, rehearsal = self._rehearse()
        if rehearsal.loses_orientation:
            notice("This container holds no rotation, so the pixels are turned instead.")
            self._arranger = Arranger(source.first, compare=False)
            plan, rehearsal = self._rehearse()
        for loss in (*plan.encoding.losses, *rehearsal.losses()):
            notice(
                f"warning: {plan.encoding.encoder} in this container loses {loss}. Try .mkv, or "
                "another --codec."
            )
        self._output = open_output(path, muxer, source, plan.aspect)
        self._carriers: dict[int, Carrier] = {}
        self._faulty: set[int] = set()
        for stream in source.container.streams if source.container else [None]:
            if stream is source.stream:
                self._track = VideoTrack(self._output, source, plan)
            elif stream is not None:
                self._add_side_stream(stream, rehearsal)
        self._attach_covers()
        self._copy_chapters()
        self._output.start_encoding()

    def write_frame(self, before: av.VideoFrame | None, after: av.VideoFrame) -> None:
        frame = self._arranger.arrange(before, after) if self._arranger else after
        self._output.mux(self._track.encode(frame))

    def write_packet(self, packet: av.Packet) -> None:
        early = packet.pts is not None and packet.pts * packet.time_base < -_LONGEST_LEAD_IN
        if packet.stream.index in self._carriers and not (
            early and self._muxer not in ("mp4", "mov")
        ):
            self._carry(packet.stream.index, packet)

    def finish(self) -> None:
        for index in self._carriers:
            self._carry(index, None)
        self._output.mux(self._track.encode(None))
        self._output.close()

    def abandon(self) -> None:
        with suppress(av.FFmpegError, OSError):
            self._output.close()

    def _rehearse(self) -> tuple[VideoPlan, Rehearsal]:
        source, arranger = self._source, self._arranger
        first = arranger.arrange(source.first, source.first) if arranger else source.first
        aspect = (
            1 / source.aspect
            if source.aspect and arranger and arranger.swaps_sides
            else source.aspect
        )
        codec = source.stream.codec_context.name if source.stream else ""
        if codec == "ffv1" and aspect not in (None, 1):
            codec = (
                ""  # another codec's own header keeps the aspect ratio; Matroska's cannot be set
            )
        encoding = choose_encoding(first, self._muxer, self._quality, codec)
        first = converted(first, encoding.pixel_format)
        plan = VideoPlan(encoding, first, aspect, not arranger and can_inherit(source, encoding))
        if plan.inherit:
            with suppress(*REFUSALS):
                return plan, Rehearsal(source, self._muxer, plan)
            plan = dataclasses.replace(plan, inherit=False)
        try:
            return plan, Rehearsal(source, self._muxer, plan)
        except REFUSALS as error:
            hardware = "_" in encoding.encoder and not encoding.encoder.startswith("prores")
            remedy = "Check its GPU and driver" if hardware else "Check --codec, --crf and --preset"
            raise MtuError(
                f"{encoding.encoder} cannot write {first.width}x{first.height} "
                f"{encoding.pixel_format} "
                f"to {self._muxer}: {getattr(error, 'strerror', error)}. {remedy}, or write .mkv."
            ) from None

    def _add_side_stream(self, stream: Stream, rehearsal: Rehearsal) -> None:
        source = self._source
        assert source.container
        # MP4 keeps these as tracks, and its muxer makes them anew from the chapters and the tags.
        is_chapter_track = stream.name == "bin_data" and source.container.chapters()
        if stream.type == "data" and (is_chapter_track or "timecode" in stream.metadata):
            return
        rereadable = source.files and source.files[0].is_file()
        way = (
            rehearsal.way_to_carry(stream, lossless=self._quality.lossless) if rereadable else None
        )
        codec = stream.codec_context.codec.canonical_name if stream.codec_context else stream.name
        label = f"Stream {stream.index} ({stream.type}, {codec or 'unknown codec'})"
        if way is None:
            reason = "this container cannot hold it" if rereadable else "the input is a pipe"
            notice(f"{label} is left out: {reason}.")
            return
        if way != "copy":
            notice(f"{label} is converted to {way} for this container.")
        self._carriers[stream.index] = Carrier(stream, self._output, way, source.shift)

    def _attach_covers(self) -> None:
        streams = list(self._source.container.streams) if self._source.container else []
        covers = [s.index for s in streams if Disposition.attached_pic in s.disposition]
        for index in set(covers) & self._carriers.keys():
            with open_container(self._source.files[0]) as again:
                for packet in first_packets(again)[index][:1]:
                    self._carriers[index].attach_cover(packet)

    def _copy_chapters(self) -> None:
        source, kept = self._source, []
        for chapter in source.container.chapters() if source.container else []:
            tick = chapter["time_base"] or Fraction(1, 1000)
            start, end = (
                max(edge * tick - source.shift, Fraction(0))
                for edge in (chapter["start"], chapter["end"])
            )
            if source.excerpt.duration is not None:
                end = min(end, source.excerpt.duration)
            if start < end or chapter["start"] == chapter["end"]:
                chapter["start"], chapter["end"] = (
                    round(start / tick),
                    round(max(start, end) / tick),
                )
                kept.append(chapter)
        if kept and self._muxer not in _CHAPTER_MUXERS:
            notice("The chapters are left out: this container cannot hold them.")
        elif kept:
            self._output.set_chapters(kept)

    def _carry(self, index: int, packet: av.Packet | None) -> None:
        try:
            self._output.mux(list(self._carriers[index].carry(packet)))
        except REFUSALS as error:
            if isinstance(error, OSError):  # the disk, not the stream
                raise
            if index not in self._faulty:
                notice(f"warning: Stream {index} has damaged packets, which are left out.")
            self._faulty.add(index)
