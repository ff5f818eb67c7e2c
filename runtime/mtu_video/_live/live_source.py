"""A live input, as one more source of the pipeline.

Note [Staying live]
A reader that is slower than its stream is not told so: the delay just grows in the socket's
buffers. So one thread reads the packets as they come, and notes the moment of each. They wait
undecoded, which costs little memory. A frame that has waited too long when its turn comes is
dropped before the model sees it, as long as a newer one is there. So the frames that are kept lie
evenly, and a short stall drops none. The sound takes no part in that, and waits for its picture.
"""

import math
import statistics
import threading
import time
from collections.abc import Callable, Iterator
from fractions import Fraction
from itertools import islice, pairwise
from typing import Any

import av

from mtu_runtime import MtuError

from .._read.clock import move
from .._read.source import Excerpt, Source
from .._read.video_source import decode_packet
from .backlog import Picture
from .inlets import Inlet
from .options import LiveOptions
from .receiver import TICK, Receiver

_LEAST_STEP = 90  # ticks; no container counts finer than a millisecond
_USUAL_RATE = Fraction(25)
_RATE_FRAMES, _RATE_SECONDS = 8, 0.25  # The rate is measured over whichever ends first.
_SHORTEST_PAUSE, _PAUSE_FRAMES = 1.0, 5  # A silence past these and --max-delay ends the clip.
_MOST_IN_DECODER = 64  # frames
_POLL_SECONDS = 0.1


class LiveSource(Source):
    """Its times begin at zero with the first frame that is in time once the model is ready."""

    is_rereadable = takes_rate = can_skip = False
    time_base = TICK

    def __init__(
        self,
        inlet: Inlet,
        live: LiveOptions,
        excerpt: Excerpt,
        rate: Fraction | None,
        tell: Callable[[str], None],
        *,
        deinterlace: bool,
    ) -> None:
        if excerpt.start:
            raise MtuError("A live input has no earlier or later part. Leave --start out.")
        self.name, self.files, self.rate = inlet.name, [], _USUAL_RATE
        self._live, self._receiver = live, Receiver(inlet, live, tell)
        self._backlog = self._receiver.backlog
        self._zero: int | None = None  # the timeline's tick at which our times begin
        self._last: int | None = None  # the time of the last frame that was decoded
        self._skipped = 0  # as many of the backlog's skipped frames as are accounted for
        self._newest = 0  # the time of the last frame that was given out
        self._arrivals: dict[int, float] = {}  # of the frames that are on their way
        self._decoder: Any = None
        self._in_decoder: dict[int | None, float] = {}  # the arrival for each packet's time
        self._next_connection: Picture | None = None
        self._is_over = False
        self._dropped, self._counting = 0, threading.Lock()
        super().__init__(excerpt, None if inlet.is_device else rate, deinterlace=deinterlace)
        self.is_live, self.sounds = not self._receiver.is_file, self._receiver.sounds.samples
        self.aspect = self._coded_aspect or self._receiver.aspect
        try:
            self.rate = self._measured_rate()
        except BaseException:
            self.close()
            raise
        if excerpt.duration:
            self.frame_count_hint = round(excerpt.duration * self.rate) or None

    @property
    def dropped(self) -> int:
        return self._dropped

    @property
    def reconnections(self) -> int:
        return self._receiver.reconnections

    def notices(self) -> list[str]:
        notices = super().notices() + self._receiver.notices
        if not self.is_live:
            notices.append(
                "This is a file, so no frame is dropped. Download it first to keep its tags, to "
                "compress it better, and to be able to resume."
            )
        return notices

    def clips(
        self, start: int | None, lead: int, *, keep_sizes: bool
    ) -> Iterator[Iterator[av.VideoFrame]]:
        while not self._is_over or self._unread is not None:
            yield self._from_zero(self.frames(keep_sizes=keep_sizes))
        if self._receiver.failure and not self._is_at_end(self._last):
            raise self._receiver.failure

    def drops(self, frame: av.VideoFrame, step_seconds: float) -> bool:
        assert frame.pts is not None and self._zero is not None
        if is_late := self._is_late(frame.pts + self._zero, step_seconds):
            with self._counting:  # Two of the pipeline's threads ask.
                self._dropped += 1
            self.arrival_of(frame.pts)
        return is_late

    def arrival_of(self, pts: int) -> float:
        """When the frame of that time came. It is told once, and then forgotten."""
        return self._arrivals.pop(pts + (self._zero or 0))

    def next_sound(self) -> av.Packet | None:
        """The oldest packet of sound that waits. It may be asked for once a frame was given."""
        assert self._zero is not None
        while packet := self._backlog.take_sound():
            move(packet, -round(self._zero * TICK / packet.time_base))
            if packet.pts is not None and 0 <= packet.pts * packet.time_base < self.excerpt.end:
                return packet
        return None

    def wait_for_sound(self, until: Fraction) -> None:
        if self.sounds:
            self._backlog.wait_for_sound(float(until + (self._zero or 0) * TICK))

    def last_tick(self) -> int:
        raise MtuError("A live input has no end to measure. Record some of it to a file first.")

    def close(self) -> None:
        self._receiver.close()
        super().close()

    def _from_zero(self, frames: Iterator[av.VideoFrame]) -> Iterator[av.VideoFrame]:
        for frame in frames:
            assert frame.pts is not None
            skipped = self._backlog.skipped - self._skipped
            self._skipped += skipped
            if self._zero is None:
                if self._is_late(frame.pts, 0):  # It came while the model was loading.
                    del self._arrivals[frame.pts]
                    continue
                self._zero = self._newest = frame.pts
                skipped = 0
                self._backlog.lost_sound = False
            if is_at_end := self._is_at_end(frame.pts):  # What lies past the end was not wanted.
                left = self.excerpt.end - (self._newest - self._zero) * TICK
                skipped = min(skipped, math.ceil(left * self.rate) - 1)
            with self._counting:
                self._dropped += max(skipped, 0)
            if is_at_end:
                self._is_over = True
                return
            self._newest = frame.pts
            frame.pts, frame.duration = frame.pts - self._zero, round(1 / (self.rate * TICK))
            yield frame

    def _is_late(self, tick: int, step_seconds: float) -> bool:
        waited = time.monotonic() - self._arrivals[tick]
        newest = self._last if self._zero is None else self._newest
        has_newer = tick != newest or self._backlog.holds_pictures
        return self.is_live and has_newer and waited + step_seconds > self._live.allowance

    def _is_at_end(self, tick: float | None) -> bool:
        if self._zero is None or tick is None:
            return False
        return (tick - self._zero) * TICK >= self.excerpt.end

    def _measured_rate(self) -> Fraction:
        """What a stream states is often a default, so it counts only if the frames bear it out."""
        times: list[int] = []
        for count in range(2, _RATE_FRAMES + 1):
            times = [frame.pts or 0 for frame in self.peek(count)]
            if len(times) < count or (times[-1] - times[0]) * TICK > _RATE_SECONDS:
                break
        stated = self._receiver.stated_rate
        steps = [later - earlier for earlier, later in pairwise(times)]
        steps = [step for step in steps if step > 2 * _LEAST_STEP]  # The rest came in a burst.
        if not steps:
            return stated if stated and stated * TICK * _LEAST_STEP < 1 else _USUAL_RATE
        measured = 1 / (statistics.median_high(steps) * TICK)
        if stated and abs(measured / stated - 1) < 0.1:
            return stated
        return Fraction(round(measured)) if measured > 2 else measured.limit_denominator(60)

    def _read(self, start: int | None, lead: int) -> Iterator[av.VideoFrame]:
        """The frames up to the next break. The first reading waits for at least one frame."""
        has_frames, began = False, time.monotonic()
        while picture := self._next_picture(may_pause=has_frames):
            if self._decoder not in (None, picture.decoder):  # The end of the last was skipped.
                self._decoder, self._next_connection = None, picture
                if has_frames:
                    return
                continue
            for frame in self._decoded(picture):
                has_frames = True
                yield frame
            if picture.packet is None and has_frames:
                return
            if self._last is None and time.monotonic() - began > 3 * self._live.timeout:
                return
        if self._last is None and self._receiver.failure:
            raise self._receiver.failure

    def _next_picture(self, *, may_pause: bool) -> Picture | None:
        """None at the end, and after a silence, so that the model gives up the frames it holds."""
        picture, self._next_connection = self._next_connection, None
        pause = max(_SHORTEST_PAUSE, self._live.max_delay, float(_PAUSE_FRAMES / self.rate))
        deadline = time.monotonic() + (pause if may_pause and self._has_clips else math.inf)
        receiver = self._receiver
        while picture is None and not self._is_over and time.monotonic() < deadline:
            has_ended, began = self._backlog.has_ended, time.monotonic()
            picture = self._backlog.take(_POLL_SECONDS)
            self.seconds_waited += time.monotonic() - began
            if picture:
                break
            if receiver.is_stuck and not has_ended:
                receiver.failure, has_ended = self._stuck(), True
            moment = time.monotonic() - _SHORTEST_PAUSE
            is_past = self._has_clips and self._is_at_end(receiver.timeline.time_at(moment) / TICK)
            self._is_over = has_ended or is_past
        for warning in receiver.warnings:
            self._warn(warning)
        if self._backlog.lost_sound and self._zero is not None:
            self._warn("Some sound is left out, because no picture went with it for minutes.")
        return picture

    @property
    def _has_clips(self) -> bool:
        return self._zero is not None and self.is_live

    def _stuck(self) -> MtuError:
        return MtuError(
            f"'{self.name}' gave nothing for {self._live.timeout:g} s. Check the source, or raise "
            "--timeout."
        )

    def _decoded(self, picture: Picture) -> Iterator[av.VideoFrame]:
        packet, is_new = picture.packet, self._decoder is None
        self._decoder = picture.decoder if packet else None
        if packet:
            self._in_decoder[packet.pts] = picture.arrival
            for stale in list(islice(self._in_decoder, len(self._in_decoder) > _MOST_IN_DECODER)):
                del self._in_decoder[stale]
        frames, is_damaged = decode_packet(picture.decoder, packet)
        if self._zero is not None and not is_new and packet and (is_damaged or packet.is_corrupt):
            self._warn(f"Some frames of '{self.name}' came damaged. Those that decode were kept.")
        for frame in frames:
            arrival = self._in_decoder.pop(frame.pts, picture.arrival)
            if frame.pts is None:
                if is_new and not self._receiver.is_file:  # RTSP gives its first frame no time.
                    continue
                frame.pts = 0 if self._last is None else self._last + round(1 / (self.rate * TICK))
            if self._last is not None:
                frame.pts = max(frame.pts, self._last + _LEAST_STEP)
            frame.time_base, self._last = TICK, frame.pts
            self._arrivals[frame.pts] = arrival
            yield frame

    def _why_empty(self) -> str:
        return f"No frame of '{self.name}' decodes. Check that it plays."
