"""The thread that reads a live input as fast as it comes, and reconnects to it."""

import errno
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from fractions import Fraction
from itertools import chain
from typing import Any

import av
from av.container import Flags, InputContainer
from av.format import Flags as FormatFlags
from av.rational import AVRational
from av.stream import Stream

from mtu_runtime import MtuError
from mtu_runtime.internal.sessions import check_size

from .._read.libav import failed_read, interrupter, is_read_out
from .._write.tracks import left_out
from .backlog import Backlog, Picture
from .inlets import TEST_PATTERN, Inlet
from .network import Backoff, reason_for
from .options import LiveOptions
from .sounds import Sounds, adopted, with_timed_sound
from .timeline import Timeline

TICK = Fraction(1, 90_000)
_SOUND_SAMPLES, _SOUND_WAIT_SECONDS = 3, 2
_FULL_HD = 1920 * 1088  # Larger frames are decoded three at a time, which holds two back.
_CLOSING_SECONDS = 0.5
_Arrival = tuple[av.Packet, float]


class _NoVideo(MtuError):
    """A connection is open, but brings no picture."""


class Receiver:
    """It describes the input once the backlog has a picture, and any `failure` once that ends."""

    def __init__(self, inlet: Inlet, live: LiveOptions, tell: Callable[[str], None]) -> None:
        self._inlet, self._live, self._tell = inlet, live, tell
        self.backlog, self.timeline = Backlog(live), Timeline()
        self.sounds = Sounds({})
        self.stated_rate: Fraction | None = None
        self.aspect: Fraction | None = None
        self.is_file = False  # as a web server gives one
        self.notices: list[str] = []
        self.warnings: list[str] = []
        self.reconnections = 0
        self.failure: Exception | None = None
        self._heard = time.monotonic()  # when FFmpeg last came back from a call
        self._has_begun = self._is_flowing = False
        self._cancelled = threading.Event()
        self._interrupt: Callable[[], None] = lambda: None
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    @property
    def is_stuck(self) -> bool:
        """Whether a call has far outlasted its timeout, as those on a device or a pipe can."""
        limit = self._live.timeout * (4 if self._inlet.url else 1)
        return time.monotonic() - self._heard > limit

    def close(self) -> None:
        """A thread that is stuck is left to close its connection when it comes back."""
        self._cancelled.set()
        self.backlog.end()
        self._interrupt()
        self._thread.join(_CLOSING_SECONDS)

    def _run(self) -> None:
        try:
            self._keep_connected()
        except Exception as error:
            self.failure = error
        finally:
            self.backlog.end()

    def _keep_connected(self) -> None:
        inlet, live = self._inlet, self._live
        backoff, has_ended = Backoff(live.reconnect, self._cancelled), False
        while True:
            error = self._connect()
            if self._cancelled.is_set():
                return
            reason = "the stream ended" if error is None else _reason(error, live.timeout)
            if not self._has_begun:
                if error is None or isinstance(error, _NoVideo):
                    raise MtuError(
                        f"'{inlet.name}' gave no keyframe of video: {reason}. Check that it "
                        "plays, or raise --timeout."
                    )
                raise inlet.refusal(error, live.timeout)
            if self._is_flowing:
                self._is_flowing, has_ended = False, error is None
                if self.is_file or not (inlet.can_reconnect and live.reconnect):
                    if has_ended:
                        return
                    raise MtuError(f"Lost '{inlet.name}': {reason}. Check the source.")
                self._tell(f"Lost '{inlet.name}': {reason}. Reconnecting; Ctrl-C ends the run.")
                backoff.begin_outage()
            self._heard = float("inf")
            if not backoff.wait():
                if has_ended or self._cancelled.is_set():
                    return
                raise MtuError(
                    f"'{inlet.name}' did not come back within {live.reconnect:g} s: {reason}. "
                    "Check the source, or raise --reconnect."
                )

    def _connect(self) -> Exception | None:
        """Read one connection to its end, and return its error. That may hold the password."""
        self._heard = time.monotonic()
        try:
            with self._inlet.open(self._live.timeout) as container:
                self._interrupt = interrupter(container)
                self._receive(container)
        except _NoVideo as error:
            return error
        except (av.FFmpegError, OSError) as error:
            # RTSP reports a wait that was cut short as bad data.
            return TimeoutError() if time.monotonic() - self._heard >= self._live.timeout else error
        return None

    def _receive(self, container: InputContainer) -> None:
        # FFmpeg would hold packets back to guess their times.
        container.flags = container.flags & ~Flags.gen_pts.value  # type: ignore[operator]
        videos = [stream for stream in container.streams.video if stream.codec_context]
        if not videos:
            raise _NoVideo("it holds no video that can be decoded")
        video, decoder = videos[0], _decoder_of(videos[0])
        packets = self._packets(container, video)
        if not self._has_begun:
            packets = self._describe(container, video, packets)
        sounds = self.sounds.matching(container.streams.audio)
        is_untimed = container.format.name == "mpjpeg" or (
            FormatFlags.no_timestamps in FormatFlags(container.format.flags)
        )
        self.timeline.forget_offsets()
        try:
            for packet, arrival in packets:
                if is_untimed and not self.is_file:  # FFmpeg would count 25 frames a second.
                    packet.time_base, packet.duration = TICK, 0
                    packet.pts = packet.dts = round(arrival / TICK)
                if track := sounds.get(packet.stream_index):
                    self.timeline.place(packet, arrival)
                    self.backlog.put_sound(adopted(packet, track))
                elif packet.stream_index == video.index:
                    if not self._is_flowing:
                        self._note_start(has_same_sound=len(sounds) == len(self.sounds.samples))
                    self.timeline.place(packet, arrival)
                    packet.rescale_ts(AVRational(TICK))
                    self.backlog.put(Picture(packet, decoder, arrival))
        finally:
            if self._is_flowing:
                self.backlog.put(Picture(None, decoder, time.monotonic()))

    def _note_start(self, *, has_same_sound: bool) -> None:
        if self._has_begun:
            self.reconnections += 1
            self._tell(f"Reconnected to '{self._inlet.name}'.")
        self._has_begun = self._is_flowing = True
        if not has_same_sound and not self.warnings:
            self.warnings.append(
                "The sound came back in another form, or not at all, and is left out while that "
                "lasts. Start again to take the new form."
            )

    def _packets(self, container: InputContainer, video: Stream) -> Iterator[_Arrival]:
        """Each packet with the moment at which it came. The video begins at a keyframe."""
        began = last_picture = time.monotonic()
        has_keyframe = False
        for packet in with_timed_sound(self._demuxed(container)):
            if self._inlet.form == TEST_PATTERN:  # It is made on demand, so we give it its pace.
                due = began + float((packet.pts or 0) * packet.time_base)
                self._cancelled.wait(min(due - time.monotonic(), self._live.timeout))
                packet.is_keyframe = True
            elif self._inlet.is_device:
                packet = _own_copy(packet)
            if self._cancelled.is_set():
                return
            arrival = time.monotonic()
            is_video = packet.stream_index == video.index
            has_keyframe |= is_video and packet.is_keyframe
            if is_video and has_keyframe:
                last_picture = arrival
            elif arrival - last_picture > self._live.timeout and not self.is_file:
                raise _NoVideo(f"no picture came for {self._live.timeout:g} s")
            if has_keyframe or not is_video:
                self._heard = float("inf")
                yield packet, arrival
            self._heard = time.monotonic()

    def _demuxed(self, container: InputContainer) -> Iterator[av.Packet]:
        while not self._cancelled.is_set():
            try:
                with suppress(IndexError):  # PyAV ends so after a track that it did not know.
                    yield from (packet for packet in container.demux() if packet.size)
                break
            except BlockingIOError:  # Some devices answer so until their next frame is ready.
                self._cancelled.wait(0.005)
            except av.FFmpegError as error:
                is_cut = isinstance(error, av.error.InvalidDataError) and is_read_out(container)
                if self.is_file or not (is_cut or self._means_hang_up(error.errno)):
                    raise
                break
        # Most demuxers report a read that failed as the end.
        number = 0 if self._inlet.is_device else failed_read(container)
        if number > 0 and not self._means_hang_up(number):
            av.error.err_check(-number)

    def _means_hang_up(self, number: int | None) -> bool:
        """HTTP and RTMP report it as an error when the server closes the connection."""
        return number == errno.EIO and bool(self._inlet.url) and not self.is_file

    def _describe(
        self, container: InputContainer, video: av.VideoStream, packets: Iterator[_Arrival]
    ) -> Iterator[_Arrival]:
        """Learn what the input holds. Return the same packets, some of which had to be read."""
        # Some cameras state a huge length for their MJPEG.
        if self._inlet.is_web and container.format.name != "mpjpeg" and container.size:
            self.is_file = self.backlog.is_patient = True
            self.timeline = Timeline(keeps_gaps=True)
        self.stated_rate, self.aspect = video.guessed_rate, video.sample_aspect_ratio
        samples: dict[Stream, list[av.Packet]] = {stream: [] for stream in container.streams.audio}
        read: list[_Arrival] = []
        for packet, arrival in packets if samples else ():
            read.append((packet, arrival))
            samples.get(packet.stream, []).append(packet)
            has_all = min(map(len, samples.values())) >= _SOUND_SAMPLES
            if has_all or arrival - read[0][1] > _SOUND_WAIT_SECONDS or len(read) > 500:
                break
        self.sounds = Sounds(samples)
        kept = {video.index, *self.sounds.matching(list(samples))}
        others = [stream for stream in container.streams if stream.index not in kept]
        self.notices += left_out([s for s in others if s in samples], "it is silent or unreadable")
        self.notices += left_out(
            [s for s in others if s not in samples], "a live input gives one picture and its sound"
        )
        return chain(read, packets)


def _decoder_of(video: av.VideoStream) -> Any:
    decoder: Any = video.codec_context
    if decoder.width:
        check_size(decoder.width, decoder.height)
    if decoder.width * decoder.height > _FULL_HD:
        decoder.thread_type, decoder.thread_count = "AUTO", 3
    else:
        decoder.thread_type = "SLICE"
    return decoder


def _own_copy(packet: av.Packet) -> av.Packet:
    """A device lends its few buffers, and unmaps them when it is closed."""
    copy = av.Packet(packet.size)
    copy.update(bytes(packet))
    copy.stream, copy.time_base = packet.stream, packet.time_base
    copy.pts, copy.dts, copy.duration = packet.pts, packet.dts, packet.duration
    copy.is_keyframe = packet.is_keyframe
    return copy


def _reason(error: Exception, timeout: float) -> str:
    return str(error) if isinstance(error, _NoVideo) else reason_for(error, timeout)
