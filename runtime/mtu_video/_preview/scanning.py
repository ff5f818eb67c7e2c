"""Sampling a video of any length at a bounded cost, and choosing the moments to show."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from fractions import Fraction
from itertools import groupby, islice

import av
import numpy as np

from mtu_runtime.internal.sessions import skipped_frames

from .._pixels.colour import to_rgb
from .._pixels.pixel_formats import converted
from .._read.demuxing import Demuxer, time_of
from .._read.source import Source
from .blur import Blur, blur_of, is_combed

SAMPLES = 120
_BURST = 8  # frames for each sample, which are enough to tell whether the picture is still
_MOST_DECODED = SAMPLES * _BURST
_SLOW_PLACES = 20  # With no index of keyframes, reaching each place costs many frames.
_STILLNESS_EVERY = 3  # samples
_LITTLE_BLUR = 1 / 200  # as a share of the frame's shorter side

Run = Iterator[av.VideoFrame]  # Consecutive frames, with times in the source's ticks.


@dataclass(frozen=True, eq=False)
class Sample:
    tick: int
    blur: Blur


@dataclass(frozen=True)
class Scan:
    samples: list[Sample]
    little_blur: float  # Less blur than this, in pixels, is hard to see.
    still_share: float  # of the frames, which --skip-still would pass through
    is_combed: bool
    is_partial: bool  # whether only the beginning could be reached

    @property
    def blurred_share(self) -> float:
        return float(np.mean([sample.blur.length >= self.little_blur for sample in self.samples]))

    def moments(self, count: int, least_gap: int) -> tuple[list[Sample], Sample | None]:
        """Up to `count` of the most blurred samples, well apart, and a sharp one."""
        span = self.samples[-1].tick - self.samples[0].tick
        gap = max(least_gap, span // (3 * count))
        ranked = sorted(self.samples, key=lambda sample: -sample.blur.length)
        blurred: list[Sample] = []
        for sample in ranked:
            is_worth_showing = sample.blur.length > ranked[0].blur.length / 4 or not blurred
            if is_worth_showing and all(abs(sample.tick - other.tick) >= gap for other in blurred):
                blurred.append(sample)
        del blurred[count:]
        # A black or a repeated frame has no blur either, so detail decides among the calm ones.
        calm = [sample for sample in ranked[len(ranked) // 2 :] if sample not in blurred]
        sharp = max(calm, key=lambda sample: sample.blur.detail.mean(), default=None)
        return blurred, sharp


def frame_count(source: Source) -> int:
    demuxer = source.demuxer
    is_guessed = demuxer and (demuxer.is_transport or demuxer.is_untimed)
    if source.frame_count_hint and not is_guessed:
        return source.frame_count_hint
    ticks = source.last_tick() - (source.first.pts or 0)
    return max(round(ticks * source.time_base * source.rate), 1)


def scan(source: Source, count: int, on_sample: Callable[[], None]) -> Scan:
    """`count` is the number of frames in the source."""
    stride = min(math.ceil(count / SAMPLES), _BURST)
    samples: list[Sample] = []
    still: list[bool] = []
    combed = due = 0
    for run in _runs(source, count):
        burst: deque[av.VideoFrame] = deque(maxlen=_BURST)
        for number, frame in enumerate(run, 1):
            burst.append(frame)
            if number % stride or number == 1:
                continue
            if len(burst) == _BURST and len(samples) >= due:
                due = len(samples) + _STILLNESS_EVERY
                still += skipped_frames(map(to_rgb, burst))
            samples.append(Sample(frame.pts or 0, blur_of(burst[-2], frame)))
            combed += is_combed(burst[-2], frame)
            on_sample()
    first = source.first
    return Scan(
        sorted(samples, key=lambda sample: sample.tick)
        or [Sample(first.pts or 0, blur_of(first, first))],
        little_blur=max(min(first.width, first.height) * _LITTLE_BLUR, 1.5),
        still_share=float(np.mean(still)) if still else 0,
        is_combed=10 * combed > len(samples),
        is_partial=count > _MOST_DECODED and not source.can_skip,
    )


def _runs(source: Source, count: int) -> Iterator[Run]:
    if count <= _MOST_DECODED or not source.can_skip:
        yield islice(source.frames(), _MOST_DECODED)
        return
    first, demuxer = source.first.pts or 0, source.demuxer
    length = source.last_tick() - first

    def places(number: int) -> list[int]:
        return [first + length * (2 * index + 1) // (2 * number) for index in range(number)]

    if demuxer and demuxer.length and (demuxer.is_mp4 or demuxer.format_name == "matroska"):
        with closing(Demuxer(demuxer.path, source.excerpt, demuxer)) as again:
            yield from _runs_from_keyframes(source, again, places(SAMPLES))
    else:
        for place in places(_SLOW_PLACES if demuxer else SAMPLES // 2):
            yield islice(source.frames(place), 2 * _BURST if demuxer else _BURST)


def _runs_from_keyframes(source: Source, demuxer: Demuxer, places: list[int]) -> Iterator[Run]:
    """Source.frames reaches an exact time, for hundreds of frames. Any time nearby will do here."""
    demuxer.video.codec_context.thread_type = "AUTO"
    first, last = source.first.pts or 0, source.last_tick()

    def packets_at(place: int) -> Iterator[av.Packet]:
        demuxer.seek(place * source.time_base)
        return (p for p in demuxer.stored_packets() if p.stream_index == demuxer.video.index)

    def keyframe_before(place: int) -> Fraction | None:
        return next(map(time_of, packets_at(place)), None)

    def frames_at(place: int) -> Run:
        with suppress(av.FFmpegError):  # The run itself warns of damage.
            for packet in packets_at(place):
                for frame in packet.decode():
                    assert isinstance(frame, av.VideoFrame)
                    time = (frame.pts or 0) * packet.time_base - demuxer.clock.shift
                    frame.pts = math.floor(time / source.time_base)
                    if frame.pts >= last:
                        return
                    if frame.pts >= first:
                        yield source.fitted(converted(frame, source.first.format.name))

    for keyframe, group in groupby(places, keyframe_before):
        sharing = list(group)
        if keyframe is not None:
            yield islice(frames_at(sharing[0]), _BURST * len(sharing))
