"""Putting encoded video and the input's other streams into a container."""

import heapq
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, nullcontext, suppress
from dataclasses import dataclass
from fractions import Fraction
from io import BytesIO
from itertools import pairwise
from pathlib import Path
from typing import Any

import av
from av.container import OutputContainer
from av.rational import AVRational
from av.stream import Disposition, Stream

from .._metadata.tags import OUR_NAME
from .._read.clock import move
from .._read.demuxing import is_cover, local_url
from .._read.libav import EncoderHeader
from .reading_back import Tally, Written
from .side_streams import Carrier
from .video_settings import Y4M, VideoSettings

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
    ".y4m": Y4M,
}
MP4_MUXERS = ("mp4", "mov")
REFUSALS = (av.FFmpegError, ValueError)
_FINEST_AVI_RATE = 16  # as a multiple of the usual rate
_LONGEST_MP4_SAMPLE, _USUAL_MP4_SCALE = 2**31 - 1, 90_000  # in ticks, and in ticks a second
_LATEST_FLV_START = 2**20  # in seconds; FLV's count of milliseconds would soon overflow

_STREAMED_PIECE = 500  # A recording that is cut off loses at most this many milliseconds.

# A function is given the muxer's name and its options, and opens a streamed output.
Target = Path | BytesIO | Callable[[str, dict[str, str]], OutputContainer]


@dataclass(frozen=True)
class Track:
    """A side stream, and how it reaches the output."""

    stream: Stream
    way: str
    cover: bytes | None = None


@dataclass(frozen=True)
class Contents:
    """All that a muxer needs beside the packets."""

    settings: VideoSettings
    header: EncoderHeader
    is_m2ts: bool = False
    tracks: Sequence[Track] = ()
    chapters: Sequence[Any] = ()


class Muxer:
    """`times` are those of the video's packets in their order, if they are known beforehand."""

    def __init__(self, target: Target, contents: Contents, times: Sequence[int] = ()) -> None:
        self._target, self._settings = target, contents.settings
        settings, main = contents.settings, contents.settings.source.stream
        self.dropped: Counter[int] = Counter()  # the refused packets of each side stream
        self.written = Written()
        self.frames_moved_by = Fraction(0)  # in seconds, if the container's clock is too coarse
        self._tick, self._shift = _tick(settings, times), _shift(settings, times)
        self._decoding_times = iter(decoding_times(times))
        self._last_slot = -1
        self._last_dts: int | None = None
        self._output = output = _open(target, contents, times)
        self._carriers: dict[int, Carrier] = {}
        with ExitStack() as undo:
            undo.callback(self.abandon)
            before = [t for t in contents.tracks if main and t.stream.index < main.index]
            self._add_tracks(before)
            self._video = self._add_video(contents.header)
            self._add_tracks(contents.tracks[len(before) :])
            self.written.video_index = sum(
                track.stream.type == "video" and not is_cover(track.stream) for track in before
            )
            if contents.chapters:
                output.set_chapters([_shifted(each, self._shift) for each in contents.chapters])
            output.start_encoding()
            undo.pop_all()

    @property
    def overlapping(self) -> dict[int, int]:
        """How many packets of each sound track were left out because their time was taken."""
        return {index: c.overlapping for index, c in self._carriers.items() if c.overlapping}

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
                else:
                    self.write_side(packet)
            self.finish()
        finally:
            self.abandon()

    def write_video(self, packet: av.Packet) -> None:
        assert packet.pts is not None
        packet.dts = next(self._decoding_times, packet.pts)
        wanted = packet.pts * packet.time_base + self._shift
        move(packet, round(self._shift / packet.time_base))
        if self._settings.muxer in ("avi", Y4M):  # A frame's place in the file is its time.
            self._last_slot = max(round(wanted / self._tick), self._last_slot + 1)
            packet.pts = packet.dts = self._last_slot
            packet.duration, packet.time_base = 1, self._tick
        elif (coarse := self._video.time_base) > packet.time_base:  # Two may round to one time.
            packet.rescale_ts(AVRational(coarse))
            assert packet.pts is not None and packet.dts is not None
            if self._last_dts is not None:
                packet.dts = max(packet.dts, self._last_dts + 1)
            packet.pts, self._last_dts = max(packet.pts, packet.dts), packet.dts
        late = packet.pts * packet.time_base - wanted
        if late > 2 * max(packet.time_base, 1 / self._settings.rate):
            self.frames_moved_by = max(self.frames_moved_by, late)
        self.written.video.add(packet, is_sound=False)
        packet.stream = self._video
        self._output.mux(packet)

    def write_side(self, packet: av.Packet) -> None:
        if packet.stream_index in self._carriers:
            self._carry(packet.stream_index, packet)

    def finish(self) -> None:
        for index in self._carriers:
            self._carry(index, None)
        self._output.close()
        settings, target = self._settings, self._target
        if settings.muxer in MP4_MUXERS and not (callable(target) or settings.quality.is_streamed):
            with target.open("r+b") if isinstance(target, Path) else nullcontext(target) as file:
                settings.boxes.write_into(file, settings.tags)

    def abandon(self) -> None:
        with suppress(av.FFmpegError, OSError):
            self._output.close()

    def _add_tracks(self, tracks: Sequence[Track]) -> None:
        for track in tracks:
            self._carriers[track.stream.index] = Carrier(
                track.stream, self._output, track.way, self._settings.tags, track.cover
            )
            if track.stream.type == "audio":
                self.written.sounds[track.stream.index] = Tally()

    def _add_video(self, header: EncoderHeader) -> Any:
        settings, main = self._settings, self._settings.source.stream
        encoder = settings.encoding.encoder
        stream: Any = header.add_to(self._output, settings.notes)
        stream.time_base = self._tick
        stream.metadata.update(settings.tags.of_video, encoder=f"{OUR_NAME} {encoder}")
        if main:
            stream.disposition = (main.disposition & ~Disposition.multilayer).value
        if settings.encoding.pixel_format.startswith("yuva") and encoder.startswith("libvpx"):
            stream.metadata["alpha_mode"] = "1"
        return stream

    def _carry(self, index: int, packet: av.Packet | None) -> None:
        if packet is not None and self._shift and not is_cover(packet.stream):
            move(packet, round(self._shift / packet.time_base))
        try:
            for result in self._carriers[index].carry(packet):
                if sound := self.written.sounds.get(index):
                    sound.add(result, is_sound=True)
                self._output.mux(result)
        except REFUSALS as error:
            if is_write_error(error):
                raise
            self.dropped[index] += 1


def is_write_error(error: BaseException) -> bool:
    """Whether the error came from the disk. Muxers refuse some streams with EPERM."""
    return isinstance(error, OSError) and not isinstance(error, av.error.PermissionError)


def decoding_times(times: Sequence[int]) -> list[int]:
    """Decoding times for packets shown at `times`. They rise, even where two segments meet."""
    shown = sorted(times)
    rank = {time: index for index, time in enumerate(shown)}
    delay = max((index - rank[time] for index, time in enumerate(times)), default=0)
    early = [shown[index] - (shown[delay] - shown[0]) for index in range(delay)]
    return [*early, *shown][: len(times)]


def _tick(settings: VideoSettings, times: Sequence[int]) -> Fraction:
    source = settings.source
    if settings.muxer not in ("avi", Y4M):
        return source.time_base
    rate = settings.rate
    # AVI can leave a frame's place empty, so a finer grid keeps uneven frames with their sound.
    while settings.muxer == "avi" and rate < _FINEST_AVI_RATE * source.rate:
        scale = float(source.time_base * rate)
        if len({round(time * scale) for time in times}) == len(times):
            break
        rate *= 2
    return 1 / rate


def _shift(settings: VideoSettings, times: Sequence[int]) -> Fraction:
    """The seconds that are added to the times of every stream."""
    source = settings.source
    earliest = min(times, default=0) * source.time_base
    if earliest < 0:  # A player would hide the frames before zero.
        return -earliest
    if not source.demuxer or source.demuxer.is_transport or source.excerpt.start:
        return Fraction(0)
    origin = source.demuxer.clock.origin
    starts_at_zero = settings.muxer == "avi" or (
        settings.muxer == "flv" and origin > _LATEST_FLV_START
    )
    return -origin if starts_at_zero else Fraction(0)


def _shifted(chapter: Any, seconds: Fraction) -> Any:
    ticks = round(seconds / (chapter["time_base"] or Fraction(1, 1000)))
    return chapter | {edge: chapter[edge] + ticks for edge in ("start", "end")}


def _transport_start(settings: VideoSettings) -> Fraction:
    """An MPEG-TS output goes on from the time at which the input's transport clock began."""
    demuxer = settings.source.demuxer
    if not (demuxer and demuxer.is_transport) or settings.source.excerpt.start:
        return Fraction(0)
    return max(demuxer.clock.origin, Fraction(0))


def _mp4_scale(settings: VideoSettings, times: Sequence[int]) -> int:
    """Ticks a second: the input's, unless a frame's length would then overflow its field."""
    tick = settings.source.time_base
    scale = tick.denominator
    scale *= -(-1000 // scale)  # This is fine enough for the other streams' start times too.
    longest = max((later - time for time, later in pairwise(sorted(times))), default=0)
    # The delay of a reordered frame spans several frames, and has a field of the same size.
    is_too_fine = 16 * max(longest * tick, 1 / settings.rate) * scale > _LONGEST_MP4_SAMPLE
    return min(scale, _USUAL_MP4_SCALE) if is_too_fine else scale


def _open(target: Target, contents: Contents, times: Sequence[int]) -> OutputContainer:
    settings = contents.settings
    tags = dict(settings.tags.of_file)
    options = {"strict": "unofficial"}  # Spherical video in MP4 and deep Y4M need this.
    if settings.muxer in MP4_MUXERS:
        scale = _mp4_scale(settings, times)
        options["video_track_timescale"] = str(scale)
        options["movie_timescale"] = str(min(scale, _USUAL_MP4_SCALE))
        options["movflags"] = "+prefer_icc"
    elif settings.muxer in ("matroska", "webm"):
        options["avoid_negative_ts"] = "disabled"  # The sound's lead-in would delay the video.
    elif settings.muxer == "mpegts":
        options["mpegts_m2ts_mode"] = str(int(contents.is_m2ts))
        options["output_ts_offset"] = f"{float(_transport_start(settings)):.6f}"
    elif settings.muxer == "avi" and "creation_time" in tags:
        tags.setdefault("date", tags.pop("creation_time"))  # AVI has no other field for it.
    if settings.quality.is_streamed:
        options |= _streamed_options(settings.muxer)
    if callable(target):
        output = target(settings.muxer, options)
    else:
        output = open_for_writing(target, settings.muxer, options)
    output.metadata.update(tags)
    return output


def open_for_writing(place: Any, muxer: str, options: dict[str, str]) -> OutputContainer:
    """`place` is a Path, a Python file, or a URL."""
    place = local_url(place) if isinstance(place, Path) else place
    return av.open(place, "w", muxer, container_options=options, metadata_errors="surrogateescape")


def _streamed_options(muxer: str) -> dict[str, str]:
    """Each packet leaves at once, and what has left plays without the rest."""
    options = {"flush_packets": "1", "max_interleave_delta": "1"}
    if muxer in MP4_MUXERS:
        options["movflags"] = "+prefer_icc+empty_moov+delay_moov+default_base_moof"
        options["frag_duration"] = str(1000 * _STREAMED_PIECE)
    elif muxer in ("matroska", "webm"):
        options["cluster_time_limit"] = str(_STREAMED_PIECE)
    elif muxer == "mpegts":
        options["omit_video_pes_length"] = "0"  # A reader would wait for the next frame otherwise.
    return options
