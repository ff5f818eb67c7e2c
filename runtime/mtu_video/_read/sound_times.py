"""Mending sound whose timestamps fall behind and then catch up, as they do in some Ogg files.

Such a step back is no join of two recordings, and the clock must not take it for one. The sound
itself is unbroken, so each packet of the run belongs straight after the one before it.
"""

from collections import deque
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from fractions import Fraction

import av

_LEAST_LAG = Fraction(1, 100)  # seconds; a smaller one comes from rounding
_CLEAR_GAIN = Fraction(1, 4)  # seconds of lag made up, which shows that the times are catching up
_LONGEST_RUN = 1  # seconds of sound, after which a steady lag is left to the clock
_MOST_WAITING = 2000  # packets


@dataclass
class _Sound:
    expected: int | None = None  # the time of the next packet, in the stream's ticks
    run: list[tuple[av.Packet, int]] = field(default_factory=list)  # with the lag of each packet
    is_unsteady: bool = False

    def add(self, packet: av.Packet) -> None:
        if packet.pts is None or not packet.duration:
            self.release()
            self.expected = None
            return
        tick = packet.time_base
        lag = 0 if self.expected is None else self.expected - packet.pts
        tolerance = max(packet.duration, int(_LEAST_LAG / tick))
        if self.run:
            gain = self.run[0][1] - lag
            if lag >= -tolerance and (gain * tick > _CLEAR_GAIN or 2 * abs(lag) <= tolerance):
                self.mend()
            elif lag <= 0 or (packet.pts - (self.run[0][0].pts or 0)) * tick > _LONGEST_RUN:
                self.release()
                lag = 0
        if self.run or lag > tolerance:
            self.run.append((packet, lag))
        else:
            lag = 0
        self.expected = packet.pts + lag + packet.duration

    def mend(self) -> None:
        for packet, lag in self.run:
            packet.pts = packet.dts = (packet.pts or 0) + lag
        self.run, self.is_unsteady = [], True

    def release(self) -> None:
        """Leave the run's times as they are."""
        if self.run:
            self.expected = (self.expected or 0) - self.run[-1][1]
        self.run = []


def with_steady_sound(
    packets: Iterable[av.Packet], streams: Collection[int]
) -> Iterator[av.Packet]:
    """The same packets in the same order. `streams` are the indices of the sound tracks."""
    sounds = {index: _Sound() for index in streams}
    waiting: deque[av.Packet] = deque()
    for packet in packets:
        waiting.append(packet)
        if sound := sounds.get(packet.stream_index):
            sound.add(packet)
        if len(waiting) > _MOST_WAITING:
            for sound in sounds.values():
                sound.release()
        if not any(sound.run for sound in sounds.values()):
            while waiting:
                yield waiting.popleft()
    for sound in sounds.values():
        if sound.is_unsteady:  # The file ended before this run could catch up.
            sound.mend()
    yield from waiting
