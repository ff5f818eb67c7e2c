"""A video file, or Y4M on stdin."""

import math
from collections import deque
from collections.abc import Iterator
from contextlib import closing, suppress
from fractions import Fraction
from itertools import chain
from pathlib import Path
from typing import Any

import av

from mtu_runtime.internal.sessions import check_size

from .clock import Excerpt, rising
from .demuxing import Demuxer, time_of
from .source import Source

_USUAL_RATE, _FASTEST_RATE = Fraction(25), 480
_ALPHA_DECODERS = {"vp8": "libvpx", "vp9": "libvpx-vp9"}  # FFmpeg's own drop the alpha
_MILLISECOND = Fraction(1, 1000)
_SETTLING_FRAMES = 16  # after a seek, by when the decoder and the times are as in a whole reading
_LONGEST_GROUP = 1000  # packets held in case the next keyframe comes too late


class VideoSource(Source):
    """`rate` is that of an input with no times of its own, such as raw H.264."""

    def __init__(self, path: Path | None, excerpt: Excerpt, rate: Fraction | None) -> None:
        self.name, self.files = ("stdin", []) if path is None else (str(path), [path])
        self.demuxer = Demuxer(path, excerpt)
        self.container, self.stream = self.demuxer.container, self.demuxer.video
        if self.stream.width:
            check_size(self.stream.width, self.stream.height)
        self.aspect, self.takes_rate = self.stream.sample_aspect_ratio, self.demuxer.is_untimed
        self._given_rate = rate if self.takes_rate else None
        self.rate = self._given_rate or _rate_of(self.stream)
        tick = 1 / self.rate if self._given_rate else self.stream.time_base or 1 / self.rate
        self._subdivision = math.ceil(tick / _MILLISECOND)  # room between frames that share a time
        self.time_base = tick / self._subdivision
        seconds = min(self.demuxer.length, excerpt.end) - excerpt.start
        counted = self.stream.frames if excerpt == Excerpt() else 0
        self.frame_count_hint = counted or max(round(seconds * self.rate), 0) or None
        self._unused: Demuxer | None = self.demuxer
        self.first_packet = b""
        super().__init__(excerpt)

    @property
    def frames_before_excerpt(self) -> int:
        began = (self.stream.start_time or 0) * (self.stream.time_base or 0)
        clock = self.demuxer.clock
        began -= clock.shift + clock.origin * self.demuxer.is_transport
        return round((self._time(self.first) - began) * self.rate)

    def last_tick(self) -> int:
        demuxer, clock = self.demuxer, self.demuxer.clock
        end = clock.origin + demuxer.length - clock.shift
        if demuxer.is_transport or demuxer.is_untimed or not demuxer.length:  # it was a guess
            with closing(Demuxer(self.files[0], self.excerpt)) as again:
                count = sum(p.stream_index == self.stream.index for p in again.packets())
                end = count / self.rate - clock.shift if demuxer.is_untimed else again.reached
        return int(min(end, clock.end) / self.time_base)

    def _frame_name(self, frame: av.VideoFrame, index: int | None) -> str:
        return (
            f"{f'{frame.time:.3f} s' if index is None else f'frame {index + 1}'} of '{self.name}'"
        )

    def _read(self, start: int | None, lead: int) -> Iterator[av.VideoFrame]:
        clock = self.demuxer.clock
        wanted = clock.start if start is None else start * self.time_base
        needed = lead + _SETTLING_FRAMES
        margin = 2 * needed / self.rate
        while True:
            can_skip = self.is_rereadable and not self.takes_rate
            skips = can_skip and wanted - margin > self._input_start()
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
            margin *= 8  # the rate is lower here, or the keyframe was not a true one
        while earlier:
            yield earlier.popleft()
        for frame in chain(found, frames):
            if self._time(frame) >= clock.end:
                return
            yield frame

    def _input_start(self) -> Fraction:
        clock = self.demuxer.clock
        return clock.origin * (not self.demuxer.is_transport) - clock.shift

    def _time(self, frame: av.VideoFrame) -> Fraction:
        assert frame.pts is not None
        return frame.pts * self.time_base

    def _decoded(
        self, skip_to: Fraction | None, wanted: float | Fraction
    ) -> Iterator[av.VideoFrame]:
        demuxer, self._unused = self._unused or Demuxer(self.files[0], self.excerpt), None
        frames = self._timed(demuxer, self._decode(demuxer, skip_to, wanted))
        if demuxer.container.format.name == "yuv4mpegpipe":  # no frame of a pipe should wait
            return frames
        usual = max(round(1 / (self.rate * self.time_base)), 1)
        return rising(frames, usual, min(math.ceil(_MILLISECOND / self.time_base), usual))

    def _timed(self, demuxer: Demuxer, frames: Iterator[av.VideoFrame]) -> Iterator[av.VideoFrame]:
        """In our ticks, where the input has a time for the frame."""
        # AVI stores no presentation times, and some MP4 files hold decoding times in their place.
        is_avi, distrust = demuxer.container.format.name == "avi", 0
        last_pts = last_dts = None
        counted = round(-demuxer.clock.shift / self.time_base)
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
                frame.pts = counted
                counted += frame.duration or round(1 / (self.rate * self.time_base))
            yield frame

    def _decode(
        self, demuxer: Demuxer, skip_to: Fraction | None, wanted: float | Fraction
    ) -> Iterator[av.VideoFrame]:
        decoder = self._decoder(demuxer.video)
        if skip_to is not None:
            self._learn_encoder(decoder)
            demuxer.seek(skip_to)
        packets = (p for p in demuxer.packets() if p.stream_index == demuxer.video.index)
        for packet in chain(
            packets if skip_to is None else _from_keyframe(packets, skip_to), [None]
        ):
            self.first_packet = self.first_packet or bytes(packet or b"")
            try:
                frames = decoder.decode(packet)
                damaged = any(frame.is_corrupt for frame in frames)
            except av.FFmpegError:
                frames, damaged = [], True
            if damaged and (skip_to is None or demuxer.reached > wanted):
                self._warn_of_damage()
            yield from frames
        if demuxer.is_damaged(slack=max(Fraction(1, 4), 3 / self.rate)):
            self._warn_of_damage()

    def _decoder(self, stream: av.VideoStream) -> Any:
        decoder: Any = stream.codec_context
        tags = {key.lower(): value for key, value in stream.metadata.items()}
        if tags.get("alpha_mode") == "1" and decoder.name in _ALPHA_DECODERS:
            own, decoder = decoder, av.CodecContext.create(_ALPHA_DECODERS[decoder.name], "r")
            for tag in ("colorspace", "color_range", "color_primaries", "color_trc"):
                setattr(decoder, tag, getattr(own, tag))
        if self.aspect:
            decoder.sample_aspect_ratio = self.aspect
        decoder.thread_type = "AUTO"
        return decoder

    def _learn_encoder(self, decoder: Any) -> None:
        """Only the first packet names the encoder, whose known faults the decoder makes up for."""
        with (
            closing(Demuxer(self.files[0], self.excerpt)) as again,
            suppress(av.FFmpegError, IndexError, StopIteration),
        ):
            decoder.decode(next(again.container.demux(again.video)))
            decoder.decode(None)
        decoder.flush_buffers()

    def _warn_of_damage(self) -> None:
        warning = f"'{self.name}' is truncated or damaged. The frames that decode were kept."
        if warning not in self.warnings:
            self.warnings.append(warning)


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
