"""A video file, or Y4M on stdin."""

import math
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from fractions import Fraction
from itertools import chain
from pathlib import Path
from typing import Any

import av

from mtu_runtime.internal.sessions import check_size

from .clock import Excerpt, rising
from .demuxing import Demuxer, time_of
from .libav import container_aspect
from .source import Source
from .survey import Survey

_USUAL_RATE, _FASTEST_RATE = Fraction(25), 480
_ALPHA_DECODERS = {"vp8": "libvpx", "vp9": "libvpx-vp9"}  # FFmpeg's own decoders drop the alpha.
_MILLISECOND = Fraction(1, 1000)
# This many frames after a seek, the pictures and the times are those of a whole reading.
_SETTLING_FRAMES = 16
_LONGEST_GROUP = 1000  # the most packets that are held while the next keyframe is awaited


class VideoSource(Source):
    """`rate` is that of an input with no times of its own, such as raw H.264."""

    demuxer: Demuxer

    def __init__(
        self, path: Path | None, excerpt: Excerpt, rate: Fraction | None, *, deinterlace: bool
    ) -> None:
        self.name, self.files = ("stdin", []) if path is None else (str(path), [path])
        self.demuxer = demuxer = Demuxer(path, excerpt)
        stream, self.is_rereadable = demuxer.video, demuxer.is_file
        self._unused: Demuxer | None = demuxer
        self._reopened: set[Demuxer] = set()
        self._survey: Survey | None = None
        self.aspect, self.takes_rate = stream.sample_aspect_ratio, demuxer.is_untimed
        self.can_skip = self.is_rereadable and not self.takes_rate
        self._given_rate = rate if self.takes_rate else None
        self.rate = self._given_rate or _rate_of(stream)
        tick = 1 / self.rate if self._given_rate else stream.time_base or 1 / self.rate
        # A tick of at most a millisecond leaves room to move frames that share a time.
        self._subdivision = math.ceil(tick / _MILLISECOND)
        self.time_base = tick / self._subdivision
        seconds = min(demuxer.length, excerpt.end) - excerpt.start
        counted = stream.frames if excerpt == Excerpt() else 0
        self.frame_count_hint = counted or max(round(seconds * self.rate), 0) or None
        self._slack = max(Fraction(1, 4), 3 / self.rate)
        super().__init__(excerpt, rate, deinterlace=deinterlace)
        # FFmpeg's own figure comes from the last frame that it probed, which may be a later one.
        self.aspect = container_aspect(stream) or self._coded_aspect or self.aspect
        began = (stream.start_time or 0) * (stream.time_base or 0) - demuxer.clock.shift
        if demuxer.is_transport:
            began -= demuxer.clock.origin
        self.frames_before_excerpt = round((self._time(self.first) - began) * self.rate)

    def last_tick(self) -> int:
        demuxer, clock = self.demuxer, self.demuxer.clock
        if demuxer.is_untimed:
            end = self._surveyed().packet_count / self.rate - clock.shift
        elif demuxer.is_transport or not demuxer.length:  # FFmpeg has only guessed its length.
            end = self._surveyed().reached
        else:
            end = clock.origin + demuxer.length - clock.shift
        return int(min(end, clock.end) / self.time_base)

    def close(self) -> None:
        # A thread may still be waiting on a pipe, and closing it would free what that thread uses.
        if self.is_rereadable or self._unread is not None:
            for demuxer in (self.demuxer, *self._reopened):
                demuxer.close()
        super().close()

    @contextmanager
    def _reopen(self) -> Iterator[Demuxer]:
        demuxer = Demuxer(self.files[0], self.excerpt, self.demuxer)
        self._reopened.add(demuxer)
        try:
            yield demuxer
        finally:
            self._reopened.discard(demuxer)
            demuxer.close()

    def _surveyed(self) -> Survey:
        if self._survey is None:
            with self._reopen() as demuxer:
                self._survey = Survey.of(demuxer, self._slack)
        return self._survey

    def _read(self, start: int | None, lead: int) -> Iterator[av.VideoFrame]:
        clock, stream = self.demuxer.clock, self.demuxer.video
        if stream.width:
            check_size(stream.width, stream.height)
        if start is not None and self.can_skip and self.demuxer.is_headerless:
            self._surveyed()
        wanted = clock.start if start is None else start * self.time_base
        needed = lead + _SETTLING_FRAMES
        margin = 2 * needed / self.rate
        while True:
            skips = self.can_skip and wanted - margin > self._input_start()
            frames = self._decoded(Fraction(wanted - margin) if skips else None, wanted)
            earlier: deque[av.VideoFrame] = deque(maxlen=lead)
            passed, found = 0, []
            for frame in frames:
                if self._time(frame) >= wanted:
                    found = [frame]
                    break
                passed += 1
                if self._time(frame) >= clock.start:
                    earlier.append(frame)
            if not skips or passed >= needed:
                break
            margin *= 8  # The rate is lower here, or the keyframe was not a true one.
        while earlier:
            yield earlier.popleft()
        for frame in chain(found, frames):
            if self._time(frame) >= clock.end:
                return
            if (frame.duration - 1) * self.time_base > clock.end - self._time(frame) + self._slack:
                # A still picture must not outlast the excerpt.
                frame.duration = math.ceil((clock.end - self._time(frame)) / self.time_base)
            yield frame

    def _input_start(self) -> Fraction:
        clock = self.demuxer.clock
        return -clock.shift if self.demuxer.is_transport else clock.origin - clock.shift

    def _time(self, frame: av.VideoFrame) -> Fraction:
        assert frame.pts is not None
        return frame.pts * self.time_base

    def _decoded(
        self, skip_to: Fraction | None, wanted: float | Fraction
    ) -> Iterator[av.VideoFrame]:
        frames = self._timed(self._decode(skip_to, wanted))
        if self.demuxer.format_name == "yuv4mpegpipe":  # No frame of a pipe should wait.
            return frames
        usual = max(round(1 / (self.rate * self.time_base)), 1)
        return rising(frames, usual, min(math.ceil(_MILLISECOND / self.time_base), usual))

    def _timed(self, frames: Iterator[av.VideoFrame]) -> Iterator[av.VideoFrame]:
        """Give each frame its time in our ticks, where the input has one for it."""
        # AVI stores no presentation times, and some MP4 files hold decoding times in their place.
        is_avi, distrust = self.demuxer.format_name == "avi", 0
        last_pts = last_dts = None
        counted = round(-self.demuxer.clock.shift / self.time_base)
        for frame in frames:
            pts, dts = frame.pts, frame.dts
            if None not in (pts, dts, last_pts, last_dts) and pts < last_pts and dts > last_dts:  # type: ignore[operator]
                distrust = _SETTLING_FRAMES // 2
            stamp = dts if is_avi or distrust else pts
            last_pts, last_dts, distrust = pts, dts, max(distrust - 1, 0)
            frame.time_base = self.time_base
            frame.duration = (1 if self._given_rate else frame.duration) * self._subdivision
            frame.pts = None if stamp is None else stamp * self._subdivision
            if self.takes_rate:
                if frame.interlaced_frame and 2 * frame.duration * self.time_base * self.rate == 1:
                    frame.duration *= 2  # It came as two packets, and has the length of the first.
                    self.pairs_fields = True
                frame.pts = counted
                counted += frame.duration or round(1 / (self.rate * self.time_base))
            yield frame

    def _decode(
        self, skip_to: Fraction | None, wanted: float | Fraction
    ) -> Iterator[av.VideoFrame]:
        with ExitStack() as openings:
            demuxer, packets, survey = self._packets(skip_to, openings)
            decoder = self._decoder(demuxer.video)
            if skip_to is not None:
                self._learn_encoder(decoder)
            opening = _Opening() if skip_to is None else None
            for packet in chain(packets, [None]):
                self.first_packet = self.first_packet or bytes(packet or b"")
                frames, is_damaged = decode_packet(decoder, packet)
                if opening and not opening.is_over:
                    is_damaged &= opening.note(packet, frames)
                    if opening.lost and not self.excerpt.start:
                        self._warn(
                            f"'{self.name}' begins between two keyframes, so its first frames "
                            "cannot be decoded."
                        )
                if is_damaged and (skip_to is None or demuxer.reached > wanted):
                    self._warn_of_damage()
                yield from frames
            if survey.is_damaged if survey else demuxer.is_damaged(self._slack):
                self._warn_of_damage()

    def _packets(
        self, skip_to: Fraction | None, openings: ExitStack
    ) -> tuple[Demuxer, Iterator[av.Packet], Survey | None]:
        """The picture's packets from a keyframe before `skip_to`, and any survey that led there."""
        if skip_to is not None and self._survey and self._survey.landmarks:
            demuxer = openings.enter_context(self._reopen())
            if found := self._survey.video_from(demuxer, skip_to):
                return demuxer, _from_keyframe(found, skip_to), self._survey
        demuxer, self._unused = self._unused or openings.enter_context(self._reopen()), None
        if skip_to is not None:
            demuxer.seek(skip_to)
        packets = (p for p in demuxer.packets() if p.stream_index == demuxer.video.index)
        return demuxer, packets if skip_to is None else _from_keyframe(packets, skip_to), None

    def _decoder(self, stream: av.VideoStream) -> Any:
        decoder: Any = stream.codec_context
        tags = {key.lower(): value for key, value in stream.metadata.items()}
        if tags.get("alpha_mode") == "1" and decoder.name in _ALPHA_DECODERS:
            own, decoder = decoder, av.CodecContext.create(_ALPHA_DECODERS[decoder.name], "r")
            for tag in ("colorspace", "color_range", "color_primaries", "color_trc"):
                setattr(decoder, tag, getattr(own, tag))
        if aspect := stream.sample_aspect_ratio:
            decoder.sample_aspect_ratio = aspect
        decoder.thread_type = "AUTO"
        return decoder

    def _learn_encoder(self, decoder: Any) -> None:
        """Only the first packet names the encoder, whose known faults the decoder makes up for."""
        with self._reopen() as again, suppress(av.FFmpegError, IndexError, StopIteration):
            decoder.decode(next(again.container.demux(again.video)))
            decoder.decode(None)
        decoder.flush_buffers()

    def _warn_of_damage(self) -> None:
        self._warn(f"'{self.name}' is truncated or damaged. The frames that decode were kept.")


class _Opening:
    """Watches a stream up to its first picture, since a recording may begin between keyframes."""

    def __init__(self) -> None:
        self.is_over = self.lost = False
        self._has_keyframe = self._has_orphans = False

    def note(self, packet: av.Packet | None, frames: list[av.VideoFrame]) -> bool:
        """Return whether the packet should have decoded."""
        if packet is not None and not self._has_keyframe:
            self._has_keyframe = packet.is_keyframe
            self._has_orphans |= not (packet.is_keyframe or packet.is_discard)
        if frames:
            self.is_over = True
            self.lost = self._has_orphans and self._has_keyframe and frames[0].key_frame
        return self._has_keyframe or bool(frames)


def decode_packet(decoder: Any, packet: av.Packet | None) -> tuple[list[av.VideoFrame], bool]:
    """The frames, and whether the packet was damaged."""
    try:
        frames = decoder.decode(packet)
    except MemoryError:
        raise
    except av.FFmpegError:
        return [], True
    return frames, any(frame.is_corrupt for frame in frames)


def _rate_of(stream: av.VideoStream) -> Fraction:
    # For uneven times, FFmpeg's guess is the clock's own rate.
    rates = (stream.guessed_rate, stream.average_rate)
    usual = next((rate for rate in rates if rate and rate <= _FASTEST_RATE), None)
    return usual or stream.average_rate or _USUAL_RATE


def _from_keyframe(packets: Iterator[av.Packet], time: Fraction) -> Iterator[av.Packet]:
    """Leave out the packets before the last keyframe that is shown by `time`."""
    group: list[av.Packet] = []
    for packet in packets:
        shown = time_of(packet)
        if packet.is_keyframe and shown is not None and shown <= time:
            group = []
        group.append(packet)
        if (shown is not None and shown > time) or len(group) > _LONGEST_GROUP:
            break
    return chain(group, packets)
