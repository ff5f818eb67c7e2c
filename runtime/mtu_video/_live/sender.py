"""The thread that writes a streamed output, so that a reader who stalls can hold nothing else."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

import av

from mtu_runtime import MtuError

from .._write.muxing import Contents, Muxer
from .._write.video_settings import Y4M
from .delays import Delays
from .network import Backoff, reason_for
from .options import LiveOptions
from .outlets import Outlet

_MOST_PACKETS = 20_000  # A pipe's reader may stall for good, while the sound goes on coming.
_FRAMES_AHEAD = 2  # how many may wait when a file is sent
_GRACE_SECONDS = 3  # After Ctrl-C, what waits has this long to be sent.
_LONGEST_FILL = 10  # seconds of a gap that repeated frames may fill
_POLL_SECONDS = 0.05


@dataclass(frozen=True)
class _Item:
    packet: av.Packet
    is_video: bool
    arrival: float | None  # when its frame came, if that was live
    queued: float = field(default_factory=time.monotonic)


class Sender:
    def __init__(
        self,
        outlet: Outlet,
        contents: Contents,
        live: LiveOptions,
        should_stop: Callable[[], bool],
        tell: Callable[[str], None],
    ) -> None:
        self._outlet, self._contents, self._live = outlet, contents, live
        self._should_stop, self._tell = should_stop, tell
        self.sent = self.reconnections = 0
        self.delays = Delays()
        self.lost_sound = self.refused_sound = self.lost_time = False
        self.failure: MtuError | None = None
        self._given = 0
        self._items: deque[_Item] = deque()  # The first stays until it is written.
        self._changed = threading.Condition()
        self._finishing = threading.Event()
        self._has_opened = self._is_connected = False
        self._last_picture: av.Packet | None = None  # as Y4M repeats it
        self._next_place = 0
        self._thread = threading.Thread(target=self._run, daemon=True)

    @property
    def unsent(self) -> int:
        return self._given - self.sent

    @property
    def is_behind(self) -> bool:
        with self._changed:
            oldest = self._items[0].queued if self._items else math.inf
        return time.monotonic() - oldest > self._live.allowance

    def open(self) -> None:
        """Wait for the first connection, which is not tried again."""
        self._thread.start()
        self._wait_until(lambda: self._has_opened)

    def wait_for_room(self) -> None:
        self._wait_until(lambda: sum(item.is_video for item in self._items) < _FRAMES_AHEAD)

    def put(self, packet: av.Packet, *, is_video: bool, arrival: float | None = None) -> None:
        if self.failure:
            raise self.failure
        with self._changed:
            self._given += is_video
            if not self._is_connected:
                return
            if is_video or len(self._items) < _MOST_PACKETS:
                self._items.append(_Item(packet, is_video, arrival))
                self._changed.notify_all()
            else:
                self.lost_sound = True

    def finish(self, patience: float) -> None:
        """Send what waits, for up to that many seconds, and close. See `failure` afterwards."""
        self._finishing.set()
        deadline = time.monotonic() + patience
        with self._changed:
            self._changed.notify_all()
        while self._thread.is_alive() and time.monotonic() < deadline:
            if self._should_stop():
                grace = _GRACE_SECONDS if self._is_connected else 0
                deadline = min(deadline, time.monotonic() + grace)
            self._thread.join(_POLL_SECONDS)
        if self._thread.is_alive():
            self._outlet.cancel()
            self._thread.join(0.5)
            if not self._should_stop():
                self.failure = MtuError(
                    f"'{self._outlet.name}' took no more for {patience:g} s. Check what reads it."
                )

    def _wait_until(self, is_met: Callable[[], bool]) -> None:
        with self._changed:
            while not (is_met() or self.failure or self._should_stop()):
                self._changed.wait(_POLL_SECONDS)
        if self.failure:
            raise self.failure

    def _run(self) -> None:
        outlet, live = self._outlet, self._live
        backoff = Backoff(live.reconnect, self._finishing)
        while error := self._connect():
            with self._changed:
                was_connected, self._is_connected = self._is_connected, False
                self._items.clear()
            may_retry = outlet.url and self._has_opened and not self._finishing.is_set()
            if may_retry and was_connected:
                backoff.begin_outage()
                if live.reconnect:
                    reason = reason_for(error, live.timeout)
                    self._tell(f"Lost '{outlet.name}': {reason}. Reconnecting.")
            if not (may_retry and backoff.wait()):
                if not (outlet.url and self._should_stop()):
                    self.failure = MtuError(outlet.describe(error))
                return

    def _connect(self) -> Exception | None:
        """Write to one connection until the end, and return its error."""
        outlet, muxer = self._outlet, None
        try:
            try:
                outlet.begin_call()
                muxer = Muxer(outlet.open, self._contents)
                outlet.check()
                self._send_all(muxer)
                outlet.begin_call()
                muxer.finish()
                outlet.check()
            except BaseException:
                with suppress(OSError):
                    if muxer:
                        muxer.abandon()
                    outlet.close()
                raise
            outlet.close()
        except Exception as error:
            return TimeoutError() if outlet.is_overdue else error
        return None

    def _send_all(self, muxer: Muxer) -> None:
        if self._has_opened:
            self.reconnections += 1
            self._tell(f"Reconnected to '{self._outlet.name}'.")
        with self._changed:
            self._has_opened = self._is_connected = True
            self._changed.notify_all()
        has_keyframe = False
        while item := self._next_item():
            self._outlet.begin_call()
            has_keyframe |= item.is_video and item.packet.is_keyframe
            if not item.is_video:
                muxer.write_side(item.packet)
                self.refused_sound |= bool(muxer.dropped or muxer.overlapping)
            elif has_keyframe:
                if self._contents.settings.muxer == Y4M and item.arrival is not None:
                    self._fill_gap(muxer, item)
                muxer.write_video(item.packet)
            self._outlet.check()
            if item.is_video and has_keyframe:
                self.sent += 1
                if item.arrival is not None:
                    self.delays.add(time.monotonic() - item.arrival)
            with self._changed:
                self._items.popleft()
                self._changed.notify_all()

    def _next_item(self) -> _Item | None:
        with self._changed:
            self._changed.wait_for(lambda: self._items or self._finishing.is_set())
            return self._items[0] if self._items else None

    def _fill_gap(self, muxer: Muxer, item: _Item) -> None:
        """Y4M holds no times, so the last frame is repeated in the places of the dropped ones."""
        last, packet, rate = self._last_picture, item.packet, self._contents.settings.rate
        assert packet.pts is not None
        place = round(packet.pts * packet.time_base * rate)
        missing = place - self._next_place if last else 0
        for count in range(missing):
            assert last
            if count > _LONGEST_FILL * rate or self.is_behind:
                self.lost_time = True
                break
            muxer.write_video(_copy_of(last))
        self.lost_time |= missing < -rate
        self._next_place = max(place, self._next_place) + 1
        self._last_picture = _copy_of(packet)


def _copy_of(packet: av.Packet) -> av.Packet:
    copy = av.Packet(memoryview(packet))
    copy.pts, copy.time_base = packet.pts, packet.time_base
    return copy
