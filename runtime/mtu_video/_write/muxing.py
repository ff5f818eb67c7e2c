"""Putting encoded video and the input's other streams into a container."""

import heapq
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from fractions import Fraction
from io import BytesIO
from pathlib import Path
from typing import Any

import av
from av.container import OutputContainer
from av.rational import AVRational
from av.stream import Disposition, Stream

from .._metadata.tags import OUR_NAME
from .._read.demuxing import local_url
from .._read.libav import add_encoded
from .._read.video_source import VideoSource
from .side_streams import Carrier
from .video_settings import VideoSettings, video_of

MUXERS = {
    ".mp4": "mp4",
    ".m4v": "mp4",
    ".mov": "mov",
    ".mkv": "matroska",
    ".webm": "webm",
    ".avi": "avi",
    ".ts": "mpegts",
    ".mts": "mpegts",
    ".m2ts": "mpegts",
    ".flv": "flv",
    ".nut": "nut",
    ".y4m": "yuv4mpegpipe",
}
Y4M, MP4_MUXERS = "yuv4mpegpipe", ("mp4", "mov")
REFUSALS = (av.FFmpegError, ValueError)
_FINEST_AVI_RATE = 16  # times the usual one

Target = Path | BytesIO | None  # None is stdout


@dataclass(frozen=True)
class Track:
    """A side stream, and how it reaches the output."""

    stream: Stream
    way: str
    cover: bytes | None = None


@dataclass(frozen=True)
class Contents:
    plan: VideoSettings
    encoder: av.VideoCodecContext  # one that is set up like those that made the packets
    is_m2ts: bool = False
    tracks: Sequence[Track] = ()
    chapters: Sequence[Any] = ()


class Muxer:
    """`times` are those of the video's packets in their order, if they are known beforehand."""

    def __init__(self, target: Target, contents: Contents, times: Sequence[int] = ()) -> None:
        self._target, self._plan = target, contents.plan
        self.dropped: Counter[int] = Counter()  # packets of each side stream
        plan, main = contents.plan, video_of(contents.plan.source)
        self._tick = _tick(plan, times)
        self._decoding_times = iter(decoding_times(times))
        self._last_slot = -1
        self._last_dts: int | None = None
        self._output = output = _open(target, contents)
        self._carriers: dict[int, Carrier] = {}
        with ExitStack() as undo:
            undo.callback(self.abandon)
            before = [t for t in contents.tracks if main and t.stream.index < main.index]
            self._add_tracks(before)
            self._video = self._add_video(contents.encoder)
            self._add_tracks(contents.tracks[len(before) :])
            if contents.chapters:
                output.set_chapters(list(contents.chapters))
            output.start_encoding()
            undo.pop_all()

    def write_all(self, video: Iterable[av.Packet], others: Iterable[av.Packet]) -> None:
        def timed(packets: Iterable[av.Packet], is_video: bool) -> Iterator[Any]:
            time = -float("inf")
            for packet in packets:
                if (stamp := packet.pts if packet.dts is None else packet.dts) is not None:
                    time = float(stamp * packet.time_base)
                yield time, is_video, packet

        try:
            both = heapq.merge(timed(video, True), timed(others, False), key=lambda item: item[0])
            for _, is_video, packet in both:
                if is_video:
                    self.write_video(packet)
                elif packet.stream_index in self._carriers:
                    self._carry(packet.stream_index, packet)
            self.finish()
        finally:
            self.abandon()

    def write_video(self, packet: av.Packet) -> None:
        assert packet.pts is not None
        packet.dts = next(self._decoding_times, packet.pts)
        if self._plan.muxer in ("avi", Y4M):  # a frame's place in the file is its time
            slot = round((packet.pts * packet.time_base + _offset(self._plan)) / self._tick)
            self._last_slot = max(slot, self._last_slot + 1)
            packet.pts = packet.dts = self._last_slot
            packet.duration, packet.time_base = 1, self._tick
        elif (coarse := self._video.time_base) > packet.time_base:  # two may round to one time
            packet.rescale_ts(AVRational(coarse))
            assert packet.pts is not None and packet.dts is not None
            if self._last_dts is not None:
                packet.dts = max(packet.dts, self._last_dts + 1)
            packet.pts, self._last_dts = max(packet.pts, packet.dts), packet.dts
        packet.stream = self._video
        self._output.mux(packet)

    def finish(self) -> None:
        for index in self._carriers:
            self._carry(index, None)
        self._output.close()
        if self._plan.muxer in MP4_MUXERS and isinstance(self._target, BytesIO):
            self._plan.boxes.write_into(self._target, self._plan.tags)
        elif self._plan.muxer in MP4_MUXERS and isinstance(self._target, Path):
            with self._target.open("r+b") as file:
                self._plan.boxes.write_into(file, self._plan.tags)

    def abandon(self) -> None:
        with suppress(av.FFmpegError, OSError):
            self._output.close()

    def _add_tracks(self, tracks: Sequence[Track]) -> None:
        for track in tracks:
            self._carriers[track.stream.index] = Carrier(
                track.stream, self._output, track.way, self._plan.tags, track.cover
            )

    def _add_video(self, encoder: av.VideoCodecContext) -> Any:
        plan, main = self._plan, video_of(self._plan.source)
        stream: Any = add_encoded(self._output, encoder, plan.notes)
        stream.time_base = self._tick
        stream.metadata.update(plan.tags.of_video, encoder=f"{OUR_NAME} {encoder.name}")
        if main:
            stream.disposition = (main.disposition & ~Disposition.multilayer).value
        if plan.encoding.pixel_format.startswith("yuva") and encoder.name.startswith("libvpx"):
            stream.metadata["alpha_mode"] = "1"
        return stream

    def _carry(self, index: int, packet: av.Packet | None) -> None:
        try:
            self._output.mux(list(self._carriers[index].carry(packet)))
        except REFUSALS as error:
            if is_write_error(error):
                raise
            self.dropped[index] += 1


def is_write_error(error: BaseException) -> bool:
    """Whether it came from the disk, not from a stream. Muxers also refuse with EPERM."""
    return isinstance(error, OSError) and not isinstance(error, av.error.PermissionError)


def decoding_times(times: Sequence[int]) -> list[int]:
    """For packets that are shown at `times`. They rise, even where two encoders' runs meet."""
    shown = sorted(times)
    rank = {time: index for index, time in enumerate(shown)}
    delay = max((index - rank[time] for index, time in enumerate(times)), default=0)
    early = [shown[index] - (shown[delay] - shown[0]) for index in range(delay)]
    return [*early, *shown][: len(times)]


def _tick(plan: VideoSettings, times: Sequence[int]) -> Fraction:
    source = plan.source
    if plan.muxer not in ("avi", Y4M):
        return source.time_base
    rate = source.rate
    # AVI can leave a frame's place empty, so a finer grid keeps uneven frames with their sound.
    while plan.muxer == "avi" and rate < _FINEST_AVI_RATE * source.rate:
        scale = float(source.time_base * rate)
        if len({round(time * scale) for time in times}) == len(times):
            break
        rate *= 2
    return 1 / rate


def _offset(plan: VideoSettings) -> Fraction:
    """Seconds that this kind of container adds to every time."""
    source = plan.source
    if not isinstance(source, VideoSource) or source.excerpt.start:
        return Fraction(0)
    origin = max(source.demuxer.clock.origin, Fraction(0))
    if source.demuxer.is_transport:
        return origin * (plan.muxer == "mpegts")
    return -origin * (plan.muxer == "avi")


def _open(target: Target, contents: Contents) -> OutputContainer:
    plan = contents.plan
    tags = dict(plan.tags.of_file)
    options = {"strict": "unofficial"}  # for spherical video in MP4, and deep Y4M
    if plan.muxer in MP4_MUXERS:
        scale = plan.source.time_base.denominator
        scale *= -(-1000 // scale)  # fine enough for the other streams' start times too
        options |= {"video_track_timescale": str(scale), "movie_timescale": str(min(scale, 90_000))}
        options["movflags"] = "+prefer_icc"
    elif plan.muxer in ("matroska", "webm"):
        options["avoid_negative_ts"] = "disabled"  # else audio's lead-in would delay the video
    elif plan.muxer == "mpegts":
        options["mpegts_m2ts_mode"] = str(int(contents.is_m2ts))
        options["output_ts_offset"] = f"{float(_offset(plan)):.6f}"
    elif plan.muxer == "avi" and "creation_time" in tags:
        tags.setdefault("date", tags.pop("creation_time"))  # its only field for that
    place = local_url(target) if isinstance(target, Path) else target or "pipe:1"
    output = av.open(
        place, "w", plan.muxer, container_options=options, metadata_errors="surrogateescape"
    )
    output.metadata.update(tags)
    return output
