"""The end of the pipeline for a streamed output: encoding frames, and adding their sound."""

import math
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from fractions import Fraction
from functools import partial
from threading import Event

import av

from mtu_runtime import MtuError

from .._jobs.report import LiveFigures
from .._read.demuxing import time_of
from .._read.opening import open_source
from .._read.source import Excerpt, Source
from .._write.video_output import VideoOutput
from .live_source import LiveSource
from .options import LiveOptions
from .outlets import Outlet, Recording
from .sender import Sender

_FASTER = "A lower --scale, fewer --stacks or a faster --preset would keep more."
_DROPPING = f"Frames are dropped to stay within --max-delay. {_FASTER}"
_BEHIND = "The output is not taken fast enough, so frames are dropped. Try a lower --bitrate."
_TOO_SLOW = (
    "The frames are restored more slowly than they play, so viewers will see pauses. Lower "
    "--scale, or restore the video to a file first."
)
_LOST_SOUND = "Some sound is left out, because the output was not taken for minutes."
_REFUSED_SOUND = "Some sound is left out, because it is damaged or falls on earlier sound."
_LOST_TIME = "Y4M holds no timestamps, and has drifted from the true time. Try --container nut."


class Streamer:
    """A live frame that cannot be sent in time is dropped. Any other waits, and keeps its pace."""

    def __init__(
        self,
        source: Source,
        output: VideoOutput,
        outlet: Outlet,
        live: LiveOptions,
        stop: Event,
        tell: Callable[[str], None],
    ) -> None:
        self._source, self._outlet, self._live, self._stop = source, outlet, live, stop
        self._tell = tell
        self.warnings: list[str] = []
        self._dropped = 0  # after the model, and before the encoder
        self._began: float | None = None  # the moment at which the time zero was due
        self._reached = Fraction(0)  # where the last frame ends
        self._sound: av.Packet | None = None  # the next packet, if it was too early to send
        with ExitStack() as stack:
            tracks, packets = stack.enter_context(output.side_streams())
            self._indices = {track.stream.index for track in tracks}
            self._next_sound: Callable[[], av.Packet | None] = partial(next, packets, None)
            if isinstance(source, LiveSource):
                self._next_sound = source.next_sound
            self._encoder = stack.enter_context(closing(output.encoder(None, None)))
            contents = replace(output.contents, tracks=tracks)
            self._sender = Sender(outlet, contents, live, stop.is_set, tell)
            self._opened = stack.pop_all()

    @property
    def frames(self) -> int:
        return self._sender.sent

    def run(self, restore_all: Callable[[], bool]) -> bool:
        """Open the output, call what calls `write`, and end the output however that ends."""
        sender, is_whole = self._sender, False
        try:
            sender.open()
            is_whole = restore_all()
        finally:
            try:
                if self._reached and not sender.failure:
                    self._send(self._encoder.finish())
                    if isinstance(self._source, LiveSource):
                        self._source.wait_for_sound(self._reached)
                    self._send_sound(math.inf if is_whole else self._reached)
            finally:
                is_awaited = self._source.is_live and not isinstance(self._outlet, Recording)
                sender.finish(2 * self._live.timeout if is_awaited else math.inf)
                self._note_losses()
                if isinstance(self._outlet, Recording) and not self.frames:
                    self._outlet.discard()
        if sender.failure:
            raise sender.failure
        if isinstance(self._outlet, Recording) and self.frames:
            self._check_plays(self._outlet)
        return is_whole and not (self._stop.is_set() and sender.unsent)

    def write(self, before: av.VideoFrame | None, after: av.VideoFrame) -> int:
        """Return how many frames were taken, which is 0 if this one was dropped."""
        source, sender = self._source, self._sender
        assert after.pts is not None
        shown = after.pts * source.time_base
        self._reached = shown + max(after.duration, 1) * source.time_base
        if not source.is_live:
            sender.wait_for_room()
            if self._outlet.url:
                self._wait_until_due(float(shown))
        if is_dropped := source.is_live and sender.is_behind:
            self._arrival_of(after.pts)
            self._dropped += 1
            self.warn(_BEHIND)
            self._send_sound(shown)
        else:
            self._send(self._encoder.encode(before, after))
        self._note_losses()
        return 0 if is_dropped else 1

    def warn(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)
            self._tell(f"warning: {warning}")

    def figures(self) -> LiveFigures | None:
        source, sender = self._source, self._sender
        dropped, reconnections = self._dropped + sender.unsent, sender.reconnections
        if isinstance(source, LiveSource):
            dropped, reconnections = dropped + source.dropped, reconnections + source.reconnections
        elif not self._outlet.url:
            return None
        delays = sender.delays
        return LiveFigures(dropped, reconnections, delays.percentile(50), delays.percentile(99))

    def close(self) -> None:
        self._opened.close()

    def _send(self, packets: list[av.Packet]) -> None:
        for packet in packets:
            assert packet.pts is not None
            shown = packet.pts * packet.time_base
            self._send_sound(shown)
            self._sender.put(packet, is_video=True, arrival=self._arrival_of(packet.pts))
            # FFmpeg holds a frame back until it has seen a later packet.
            self._send_sound(shown + Fraction(1, 10), most=len(self._indices))

    def _arrival_of(self, pts: int) -> float | None:
        source = self._source
        arrival = source.arrival_of(pts) if isinstance(source, LiveSource) else None
        return arrival if source.is_live else None

    def _send_sound(self, until: Fraction | float, most: float = math.inf) -> None:
        while most > 0 and (packet := self._sound or self._next_sound()):
            self._sound = packet
            if (time_of(packet) or 0) > until:
                return
            self._sound, most = None, most - 1
            if packet.stream_index in self._indices:
                self._sender.put(packet, is_video=False)

    def _wait_until_due(self, shown: float) -> None:
        """A server takes its stream at the pace at which it plays."""
        now = time.monotonic()
        if self._began is not None and now - self._began - shown > self._live.max_delay:
            self.warn(_TOO_SLOW)
            self._began = None  # A burst to catch up could overrun the receiver.
        if self._began is None:
            self._began = now - shown
        self._stop.wait(self._began + shown - now)

    def _note_losses(self) -> None:
        source, sender = self._source, self._sender
        losses = {
            _DROPPING: isinstance(source, LiveSource) and source.dropped,
            _LOST_SOUND: sender.lost_sound,
            _REFUSED_SOUND: sender.refused_sound,
            _LOST_TIME: sender.lost_time,
        }
        happened = (warning for warning, has_happened in losses.items() if has_happened)
        for warning in (*source.warnings, *self._encoder.warnings, *happened):
            self.warn(warning)

    def _check_plays(self, recording: Recording) -> None:
        """Only the start is read back, since days of video would keep Ctrl-C waiting."""
        try:
            open_source(str(recording.path), Excerpt()).close()
        except MtuError as error:
            raise MtuError(f"The recording does not play. {error}") from None
