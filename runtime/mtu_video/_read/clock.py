"""Mapping the input's times to the output's, for all streams together.

Note [One clock]
An input's clock may start anywhere, and jump where recordings were joined or a counter wrapped. So
the input is a row of stretches, each with one offset for all its streams. Streams reach a jump at
different places in the file. Packets therefore wait until each stream has had time to arrive, and
the offset is then the least that lets none overlap its own past. Sound and picture lead; subtitles,
data and tracks that begin late follow the nearest leader. The result depends on the packets alone,
so every reader of a file gets the same times.
"""

from collections import deque
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field, replace
from fractions import Fraction
from itertools import chain, pairwise
from typing import Any

import av

_SLIP = Fraction(1, 4)  # A step back of fewer seconds is jitter.
_JUMP = Fraction(10)  # A gap of fewer seconds is a pause, and is kept.
_ARRIVAL_SECONDS = 2  # Every stream reaches a jump within this time of the first that does.
_MOST_WAITING = 2000  # packets
_REORDER_DEPTH = 16  # frames


@dataclass(frozen=True)
class Excerpt:
    """The part of an input that is wanted, in seconds from its start."""

    start: Fraction = Fraction(0)
    duration: Fraction | None = None

    @property
    def end(self) -> Fraction | float:
        return float("inf") if self.duration is None else self.start + self.duration


@dataclass(eq=False)
class _Stretch:
    """A part of the input between two jumps. Its offset is None until it is settled."""

    number: int
    began: Fraction
    offset: Fraction | None = None
    # For each stream: its first input time here, and the output time that it had reached before.
    first_shown: dict[int, Fraction] = field(default_factory=dict)
    reached: dict[int, Fraction] = field(default_factory=dict)
    # The stretch before this one, if the jump was so short that it may be one stream's fault.
    left: "_Stretch | None" = None


@dataclass
class _Leader:
    """Where a stream whose jumps count has got to."""

    stretch: _Stretch
    latest: Fraction
    length: Fraction = Fraction(0)  # of its latest packet
    ends: deque[Fraction] = field(default_factory=lambda: deque(maxlen=_REORDER_DEPTH))
    before: "_Leader | None" = None  # its earlier state, if its latest packet was out of line

    def is_in_line(self, time: Fraction, missed: int = 0) -> bool:
        return abs(time - self.latest - (1 + missed) * self.length) <= _SLIP


class Clock:
    """Gives packets their output times. `leaders` are the streams whose jumps count.

    A transport clock, as in MPEG-TS, has no meaningful zero and may also jump forwards. Its
    `origin` is None, and is found from the first packets. Any other clock keeps its zero, unless
    the excerpt starts later.
    """

    def __init__(
        self, leaders: Collection[int], origin: Fraction | None, excerpt: Excerpt, tick: Fraction
    ) -> None:
        self._is_transport, self._leading = origin is None, leaders
        self.origin = origin or Fraction(0)
        start = round((self.origin + excerpt.start) / tick) * tick
        # As with ffmpeg's -ss, an excerpt that starts later is shifted to zero.
        self.shift = start if excerpt.start else Fraction(0)
        # The excerpt's start and end are output times.
        self.start = Fraction(0) if excerpt.start else -float("inf")
        self.end = self.origin + excerpt.end - self.shift
        self._newest = _Stretch(0, Fraction(0), None if self._is_transport else -self.shift)
        self._leaders: dict[int, _Leader] = {}
        self._followers: dict[int, _Stretch] = {}

    @property
    def has_jumped(self) -> bool:
        return self._newest.number > 0

    def retime(self, packets: Iterable[av.Packet]) -> Iterator[av.Packet]:
        """The same packets in the same order, with output times."""
        waiting: deque[tuple[av.Packet, _Stretch]] = deque()
        for packet in chain(packets, [None]):
            if packet is not None:
                waiting.append((packet, self._place(packet)))
            if packet is None or len(waiting) > _MOST_WAITING:
                self._settle()
            while waiting and (offset := waiting[0][1].offset) is not None:
                ready = waiting.popleft()[0]
                yield move(ready, round(offset / ready.time_base)) if offset else ready

    def _place(self, packet: av.Packet) -> _Stretch:
        index, shown = packet.stream_index, packet.dts if packet.pts is None else packet.pts
        stamp = packet.dts if self._is_transport else shown  # Only a transport stores its dts.
        leader = self._leaders.get(index)
        if stamp is None or shown is None:
            return leader.stretch if leader else self._followers.get(index, self._newest)
        time, shown_time = stamp * packet.time_base, shown * packet.time_base
        if index not in self._leading:
            nearest = _nearest(self._leaders.values(), time)
            self._followers[index] = nearest.stretch if nearest else self._newest
            return self._followers[index]
        if leader is None:
            leader = self._leaders[index] = _Leader(self._first_stretch(index, time), time)
        elif leader.before and leader.before.is_in_line(time, 1) and not leader.is_in_line(time):
            if leader.stretch is not leader.before.stretch:
                self._settle()
            leader = self._leaders[index] = leader.before  # That packet alone was wild.
        elif self._is_transport or packet.is_keyframe:  # Other frames may be out of order.
            leader.before = None
            if not leader.is_in_line(time):
                leader.before = replace(leader, ends=leader.ends.copy())
            stretch = self._next_stretch(leader, time)
            if stretch is not leader.stretch:
                if stretch.offset is None:
                    stretch.reached[index] = _reach(leader)
                leader.stretch, leader.latest = stretch, time
                leader.ends.clear()
        else:
            leader.before = None
        stretch, length = leader.stretch, (packet.duration or 0) * packet.time_base
        leader.length, leader.latest = length or max(time - leader.latest, Fraction(0)), time
        leader.ends.append(shown_time + leader.length)
        if stretch.offset is None:
            stretch.first_shown[index] = min(stretch.first_shown.get(index, shown_time), shown_time)
            if time > stretch.began + _ARRIVAL_SECONDS:
                self._settle()
        return stretch

    def _first_stretch(self, index: int, time: Fraction) -> _Stretch:
        nearest = _nearest(self._leaders.values(), time)
        if nearest is None:
            self._newest.began = time
            return self._newest
        if not self._is_transport or abs(time - nearest.latest) <= _JUMP:
            return nearest.stretch
        stretch = self._begin_stretch(time)  # It has its own clock, so it joins the rest here.
        stretch.reached[index] = nearest.latest + _offset(nearest.stretch)
        return stretch

    def _next_stretch(self, leader: _Leader, time: Fraction) -> _Stretch:
        own, gap = leader.stretch, time - leader.latest - leader.length
        goes_back = time < leader.latest - _SLIP
        if not goes_back and (gap <= _SLIP or not self._is_transport):
            return own
        near = [
            other
            for other in self._leaders.values()
            if other is not leader and abs(time - other.latest) <= _JUMP
        ]
        ahead = _nearest((other for other in near if other.stretch.number > own.number), time)
        if ahead and (goes_back or abs(time - ahead.latest) < gap):
            return ahead.stretch
        if not goes_back and (
            gap <= max(_JUMP, 3 * leader.length) or any(other.stretch is own for other in near)
        ):
            return own
        self._settle()
        own = leader.stretch
        for other in near:  # After a wild timestamp, a stream comes back to the others.
            place = time + _offset(other.stretch)
            if other.stretch is not own and place >= leader.latest + _offset(own) - _SLIP:
                return other.stretch
        stretch = self._begin_stretch(time)
        stretch.left = own if abs(gap) <= _JUMP else None
        return stretch

    def _begin_stretch(self, time: Fraction) -> _Stretch:
        self._settle()
        self._newest = _Stretch(self._newest.number + 1, time)
        return self._newest

    def _settle(self) -> None:
        stretch = self._newest
        if stretch.offset is not None:
            return
        if not stretch.number:
            self.origin = min(stretch.first_shown.values(), default=Fraction(0))
            stretch.offset = -self.origin - self.shift
            return
        stretch.offset = max(end - stretch.first_shown[i] for i, end in stretch.reached.items())
        resumed = stretch.began + stretch.offset
        if stretch.left and any(
            leader.stretch is stretch.left and _reach(leader) > resumed + _ARRIVAL_SECONDS / 2
            for leader in self._leaders.values()
        ):  # Another stream ran on, and this one must stay in step with it.
            stretch.offset = stretch.left.offset
            for leader in self._leaders.values():
                if leader.stretch is stretch:
                    leader.stretch = stretch.left


def rising(frames: Iterable[Any], usual: int, least: int) -> Iterator[Any]:
    """Give frames strictly rising times, by moving only those that are out of place.

    In ticks, `usual` is the length of a frame that states none, and `least` is the step between
    frames that share a time.
    """
    last: int | None = None
    length = usual
    for frame, following in pairwise(chain(frames, [None])):
        upcoming = None if following is None else following.pts
        if frame.pts is None:
            frame.pts = 0 if last is None else last + length
        elif last is not None:
            room = 0 if upcoming is None else upcoming - last
            if room > 1 and not last < frame.pts <= last + room:
                frame.pts = last + min(length, room // 2)
            elif frame.pts <= last:
                frame.pts = last + least
        last, length = frame.pts, frame.duration if frame.duration > 0 else usual
        frame.duration = length
        yield frame


def _nearest(leaders: Iterable[_Leader], time: Fraction) -> _Leader | None:
    return min(leaders, key=lambda leader: abs(time - leader.latest), default=None)


def _offset(stretch: _Stretch) -> Fraction:
    assert stretch.offset is not None
    return stretch.offset


def _reach(leader: _Leader) -> Fraction:
    return max(leader.ends) + _offset(leader.stretch)


def move(packet: av.Packet, ticks: int) -> av.Packet:
    """Make the packet later by that many ticks, and return it."""
    packet.pts = None if packet.pts is None else packet.pts + ticks
    packet.dts = None if packet.dts is None else packet.dts + ticks
    return packet
