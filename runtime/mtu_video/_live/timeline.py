"""One clock for a live input, across its connections and the jumps of its own clock.

A file's clock holds packets back until every stream has reached a jump. A live one cannot wait, but
it knows when each packet came. So after a break, the times go on by as much as really went by.
"""

import math
from fractions import Fraction

import av

from .._read.clock import move

_SLIP = 1  # A step back of fewer seconds is jitter, or the order of the frames.
_JUMP = 10  # A packet that is fewer seconds early comes from a burst.
_LEAST_BREAK = 0.05  # in seconds; it leaves room for the last packet before a break


class Timeline:
    """With `keeps_gaps`, as for a file, a step forward is never taken for a jump."""

    def __init__(self, *, keeps_gaps: bool = False) -> None:
        self._keeps_gaps = keeps_gaps
        self._reached: tuple[float, float] | None = None  # the latest time, and when it came
        self._newest: Fraction | None = None  # the offset that was made last
        self._streams: dict[int, tuple[Fraction, Fraction]] = {}  # the offset and time of each

    def forget_offsets(self) -> None:
        """A new connection's clock has nothing to do with the last one's."""
        self._newest, self._streams = None, {}

    def time_at(self, moment: float) -> float:
        """About which time a packet that came at that moment would get."""
        if self._reached is None:
            return 0
        return self._reached[0] + moment - self._reached[1]

    def place(self, packet: av.Packet, arrival: float) -> None:
        """Move the packet's times to this clock."""
        stamp = packet.pts if packet.dts is None else packet.dts
        if stamp is None:
            return
        given, expected = stamp * packet.time_base, self.time_at(arrival)
        own, last = self._streams.get(packet.stream_index, (None, expected - _JUMP))
        latest = math.inf if self._keeps_gaps else expected + _JUMP
        # The stream that reaches a jump first makes the offset, and the others then take it too.
        for offset in (own, self._newest):
            if offset is not None and last - _SLIP <= given + offset <= latest:
                break
        else:
            earliest = self._reached[0] + _LEAST_BREAK if self._reached else 0
            offset = self._newest = Fraction(max(expected, earliest)) - given
        self._streams[packet.stream_index] = offset, given + offset
        move(packet, round(offset / packet.time_base))
        shown = float((packet.pts or packet.dts or 0) * packet.time_base)
        if self._reached is None or shown > self._reached[0]:
            self._reached = shown, arrival
