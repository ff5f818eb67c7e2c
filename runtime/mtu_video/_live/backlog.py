"""The packets that have come from a live input, and wait for their turn.

See Note [Staying live].
"""

import threading
import time
from collections import deque
from dataclasses import dataclass
from typing import Any

import av

from .._read.demuxing import time_of
from .options import LiveOptions

_MOST_BYTES = 256 << 20  # of pictures
_MOST_PICTURES = _MOST_SOUNDS = 20_000  # packets
_SOUND_LAG_SECONDS = 1


@dataclass(frozen=True)
class Picture:
    """A packet of video, with the decoder of its connection. With no packet, that has ended."""

    packet: av.Packet | None
    decoder: Any
    arrival: float


class Backlog:
    """One thread puts and another takes. With `is_patient`, nothing is lost, and `put` waits."""

    def __init__(self, live: LiveOptions) -> None:
        self._live = live
        self.is_patient = False
        self.skipped = 0  # pictures that were never decoded
        self.lost_sound = False
        self.has_ended = False  # Nothing more will be put.
        self._changed = threading.Condition()
        self._pictures: deque[Picture] = deque()
        self._keyframes: deque[Picture] = deque()
        self._sounds: deque[av.Packet] = deque()
        self._bytes = 0
        self._needs_keyframe = False

    @property
    def holds_pictures(self) -> bool:
        with self._changed:
            return bool(self._pictures and self._pictures[0].packet)

    def put(self, picture: Picture) -> None:
        packet = picture.packet
        with self._changed:
            if self.is_patient:
                self._changed.wait_for(lambda: self.has_ended or len(self._pictures) < 8)
            elif self._bytes > _MOST_BYTES or len(self._pictures) > _MOST_PICTURES:
                self._skip_to(self._keyframes[-1] if self._keyframes else None)
                if self._bytes > _MOST_BYTES or len(self._pictures) > _MOST_PICTURES:
                    self._skip_to(None)
            if packet and packet.is_keyframe:
                self._needs_keyframe = False
                self._keyframes.append(picture)
            if packet and self._needs_keyframe:
                self.skipped += 1
                return
            self._pictures.append(picture)
            self._bytes += packet.size if packet else 0
            self._skip_late()
            self._changed.notify_all()

    def take(self, timeout: float) -> Picture | None:
        """The next picture, or None if there was none for that long, or will be none."""
        with self._changed:
            self._changed.wait_for(lambda: self._pictures or self.has_ended, timeout)
            self._skip_late()
            self._changed.notify_all()
            return self._pop() if self._pictures else None

    def put_sound(self, packet: av.Packet) -> None:
        with self._changed:
            self._sounds.append(packet)
            if len(self._sounds) > _MOST_SOUNDS:
                self._sounds.popleft()
                self.lost_sound = True
            self._changed.notify_all()

    def wait_for_sound(self, seconds: float) -> None:
        """Give the sound up to that time a moment to come, since it may lag behind the picture."""

        def has_come() -> bool:
            last = self._sounds[-1] if self._sounds else None
            return self.has_ended or bool(last and (time_of(last) or 0) >= seconds)

        with self._changed:
            self._changed.wait_for(has_come, _SOUND_LAG_SECONDS)

    def take_sound(self) -> av.Packet | None:
        with self._changed:
            return self._sounds.popleft() if self._sounds else None

    def end(self) -> None:
        with self._changed:
            self.has_ended = True
            self._changed.notify_all()

    def _skip_late(self) -> None:
        """Pass over what need not be decoded, since it is late and a keyframe follows it."""
        if self.is_patient or not self._keyframes:
            return
        now, target = time.monotonic(), None
        if now - self._pictures[0].arrival > self._live.max_delay:
            target = self._keyframes[-1]
        else:
            for keyframe in self._keyframes:
                if now - keyframe.arrival <= self._live.allowance:
                    break
                target = keyframe
        if target:
            self._skip_to(target)

    def _skip_to(self, keyframe: Picture | None) -> None:
        while self._pictures and self._pictures[0] is not keyframe:
            self.skipped += self._pop().packet is not None
        self._needs_keyframe |= keyframe is None

    def _pop(self) -> Picture:
        picture = self._pictures.popleft()
        self._bytes -= picture.packet.size if picture.packet else 0
        if self._keyframes and self._keyframes[0] is picture:
            self._keyframes.popleft()
        return picture
