"""An index for the containers that have none: MPEG-TS, VOB and FLV.

Note [Surveys]
In these files, a packet's output time depends on every jump of the clock before it. So a reader
that began in the middle could not tell the time, and one that always began at the start would make
a job's cost grow with the square of its length. A survey reads the packets once, without decoding
them, and notes where the keyframes lie and what the clock added to the picture's times. After that,
a reader can begin at any keyframe and gets the same times as one that read the whole file.
"""

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import chain
from typing import NamedTuple, Self

import av

from .clock import move
from .demuxing import Demuxer, time_of

_SPACING = Fraction(1, 2)  # seconds between landmarks, at the least


class _Landmark(NamedTuple):
    """A keyframe, and the last packet up to it whose place in the file is known."""

    time: Fraction  # the keyframe's, on the output's clock
    position: int  # the packet's, in bytes
    stored: int  # the packet's time in the file, in the stream's ticks


@dataclass
class Survey:
    """What one pass over a file has found. Times are in seconds."""

    packet_count: int = 0
    reached: Fraction = Fraction(0)
    is_damaged: bool = False
    landmarks: list[_Landmark] = field(default_factory=list)
    # From each of these byte positions on, the clock adds that many ticks.
    offsets: list[tuple[int, int]] = field(default_factory=list)
    _placed: tuple[int, int] | None = None  # the position and stored time for the next landmark

    @classmethod
    def of(cls, demuxer: Demuxer, slack: Fraction) -> Self:
        survey, stored_times = cls(), {}
        is_usable, last_position = demuxer.is_headerless, -1

        def noted(packets: Iterator[av.Packet]) -> Iterator[av.Packet]:
            for packet in packets:
                if packet.stream_index == demuxer.video.index:
                    stored_times[id(packet)] = _stamp(packet)
                yield packet

        for packet in demuxer.packets(stored=noted(demuxer.stored_packets())):
            if packet.stream_index != demuxer.video.index:
                continue
            survey.packet_count += 1
            stored, stamp = stored_times.pop(id(packet)), _stamp(packet)
            # A reader that skipped a new FLV header could not decode what follows it.
            is_usable &= not packet.has_sidedata("new_extradata")
            if is_usable and stored is not None and stamp is not None:
                has_own_place = packet.pos is not None and packet.pos > last_position
                is_usable = survey._add(packet, stored, stamp, has_own_place=has_own_place)
            last_position = max(last_position, packet.pos or 0)
        if not is_usable:
            survey.landmarks.clear()
        survey.reached, survey.is_damaged = demuxer.reached, demuxer.is_damaged(slack)
        return survey

    def video_from(self, demuxer: Demuxer, time: Fraction) -> Iterator[av.Packet] | None:
        """The picture's packets from a keyframe before `time`, or None if none can be reached.

        After None, the demuxer is at an unknown place.
        """
        index = bisect_right(self.landmarks, time, key=lambda landmark: landmark.time)
        # The packet after a seek may be only a part, so reading begins one landmark earlier.
        if index < 2 or not demuxer.seek_byte(self.landmarks[index - 2].position):
            return None
        landmark = self.landmarks[index - 1]
        video = (p for p in demuxer.stored_packets() if p.stream_index == demuxer.video.index)
        first = next((p for p in video if (p.pos or 0) >= landmark.position), None)
        if first is None or (first.pos, _stamp(first)) != (landmark.position, landmark.stored):
            return None
        return demuxer.within_excerpt(self._retimed(chain([first], video)))

    def _add(self, packet: av.Packet, stored: int, stamp: int, *, has_own_place: bool) -> bool:
        """Note a packet of the picture. Return False if a later reader could not tell its time."""
        position, time = packet.pos or 0, time_of(packet) or Fraction(0)
        if not self.offsets or self.offsets[-1][1] != stamp - stored:
            if not has_own_place:
                return False
            self.offsets.append((position, stamp - stored))
        is_due = not self.landmarks or time >= self.landmarks[-1].time + _SPACING
        if has_own_place:
            self._placed = position, stored
        if packet.is_keyframe and is_due and self._placed:
            self.landmarks.append(_Landmark(time, *self._placed))
            self._placed = None
        return True

    def _retimed(self, packets: Iterator[av.Packet]) -> Iterator[av.Packet]:
        position = 0
        for packet in packets:
            position = max(position, packet.pos or 0)
            index = bisect_right(self.offsets, position, key=lambda offset: offset[0])
            yield move(packet, self.offsets[index - 1][1])


def _stamp(packet: av.Packet) -> int | None:
    return packet.dts if packet.pts is None else packet.pts
