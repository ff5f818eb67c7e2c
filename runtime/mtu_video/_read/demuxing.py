"""Reading a container's packets, on the output's clock."""

import math
import sys
from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction
from pathlib import Path
from typing import Self

import av
from av.container import InputContainer
from av.format import Flags
from av.stream import Disposition, Stream

from mtu_runtime import MtuError

from .clock import Clock, Excerpt

# Their clocks are a recorder's or a broadcaster's, which start anywhere and may jump.
_TRANSPORTS = ("mpeg", "mpegts", "hls", "flv", "live_flv", "wtv", "dhav", "ty")
_HEADERLESS = ("mpeg", "mpegts", "flv")  # a track may first appear anywhere in these
_INTERLEAVE_SECONDS = 2  # how far another stream's packets may lie behind the video's
_END_MARK_BYTES = 64
_EVERYTHING = 2**62


def local_url(path: Path) -> str:
    return f"file:{path.absolute()}"


def is_cover(stream: Stream) -> bool:
    return Disposition.attached_pic in stream.disposition


def open_container(path: Path | None, options: dict[str, str] | None = None) -> InputContainer:
    name = "stdin" if path is None else path
    try:
        if path is None:
            if sys.stdin.isatty():
                raise MtuError(
                    "The input is '-', but nothing is piped in. Pipe Y4M, or name a file."
                )
            return av.open("pipe:0", "r", "yuv4mpegpipe")
        if path.is_file() and not path.stat().st_size:
            raise MtuError(f"The video '{path}' is empty. Copy it again.")
        container = av.open(
            local_url(path),
            "r",
            # A playlist must not reach the network.
            container_options={"protocol_whitelist": "file", **(options or {})},
            metadata_errors="surrogateescape",
        )
    except (FileNotFoundError, PermissionError, NotADirectoryError) as error:
        raise MtuError(
            f"Cannot open the video '{name}': {error.strerror}. Check the path."
        ) from None
    except av.FFmpegError:
        remedy = (
            "Pipe it with -f yuv4mpegpipe." if path is None else "Check that it is whole and plays."
        )
        raise MtuError(f"'{name}' is not a video, or is truncated. {remedy}") from None
    if container.format.name == "tty":  # FFmpeg would draw the text
        raise MtuError(f"'{name}' is text, not a video. Check the path.")
    return container


class Demuxer:
    """One pass over an input. With no path, it reads Y4M from stdin.

    A first opening sees only the tracks that begin early. Given that one as `quick`, this one
    first searches the input for more, and still gives the same times.
    """

    def __init__(self, path: Path | None, excerpt: Excerpt, quick: Self | None = None) -> None:
        self.path, self._excerpt = path, excerpt
        self.container = self._searched() if quick else open_container(path)
        self.video: av.VideoStream = self._main_video(quick)
        form = self.container.format
        self.is_untimed = Flags.no_timestamps in Flags(form.flags) or (
            form.name == "image2" or form.name.endswith("_pipe")
        )
        self.is_transport = form.name in _TRANSPORTS
        self.is_mp4 = form.name.startswith("mov")
        self._leaders: list[int] = quick._leaders if quick else self._find_leaders()
        began = Fraction(0 if self.is_untimed else self.container.start_time or 0, av.time_base)
        origin = max(began, Fraction(0))  # what comes before zero is lead-in
        tick = self.video.time_base or Fraction(1, 1000)
        self.clock = Clock(self._leaders, None if self.is_transport else origin, excerpt, tick)
        self.length = Fraction(self.container.duration or 0, av.time_base)
        if not self.is_transport:  # Matroska's counts from zero, and the rest from their first time
            end = self.length + began * (not form.name.startswith("matroska"))
            self.length = max(end - origin, Fraction(0)) if self.length else self.length
        self.reached = origin - self.clock.shift
        self._is_unreadable = self._has_broken_packets = False

    @property
    def may_hide_tracks(self) -> bool:
        return self.container.format.name in _HEADERLESS

    def packets(self, until: Fraction | None = None) -> Iterator[av.Packet]:
        """Those of every stream, to a little past `until` or the end of the excerpt."""
        end = self.clock.end if until is None else min(until, self.clock.end)
        for packet in self.clock.retime(self._stored_packets()):
            if (time := time_of(packet)) is not None:
                self.reached = max(self.reached, time + (packet.duration or 0) * packet.time_base)
                is_video = packet.stream_index == self.video.index
                if is_video and packet.is_keyframe and time > end + _INTERLEAVE_SECONDS:
                    return
            yield packet

    def seek(self, time: Fraction) -> None:
        """Go to a keyframe before `time`, where the container has an index that can be trusted."""
        indexed = self.is_mp4 or self.container.format.name.startswith("matroska")
        stored = time + self.clock.shift
        if indexed and self.video.time_base and 0 < stored - self.clock.origin < self.length:
            with suppress(av.FFmpegError):
                self.container.seek(math.floor(stored / self.video.time_base), stream=self.video)

    def is_damaged(self, slack: Fraction) -> bool:
        """After the last packet, whether any was broken or more than `slack` seconds is missing."""
        # Where recordings were joined, a transport's packet counters jump too.
        if self._is_unreadable or (self._has_broken_packets and not self.clock.has_jumped):
            return True
        promised = min(self.clock.origin + self.length - self.clock.shift, self.clock.end)
        return not (self.is_transport or self.is_untimed) and self.reached < promised - slack

    def close(self) -> None:
        self.container.close()

    def _searched(self) -> InputContainer:
        microseconds = int(min((self._excerpt.end + 10) * av.time_base, _EVERYTHING))
        options = {"probesize": str(_EVERYTHING), "analyzeduration": str(microseconds)}
        container = open_container(
            self.path, options | {"fflags": "+nobuffer", "scan_all_pmts": "1"}
        )
        container.seek(0, unsupported_byte_offset=True)
        return container

    def _main_video(self, quick: Self | None) -> av.VideoStream:
        name = self.path or "stdin"
        videos = [stream for stream in self.container.streams.video if not is_cover(stream)]
        if quick:
            videos = [stream for stream in videos if stream.index == quick.video.index]
        if not videos:
            raise MtuError(f"'{name}' holds no video stream. Give a file that has one.")
        decodable = [stream for stream in videos if stream.codec_context is not None]
        if not decodable:
            raise MtuError(f"The video codec of '{name}' has no decoder here. Convert it first.")
        return max(decodable, key=lambda s: (s.width > 0, Disposition.default in s.disposition))

    def _find_leaders(self) -> list[int]:
        if self.is_mp4 or self.is_untimed:  # their times cannot jump
            return []
        return [self.video.index, *(stream.index for stream in self.container.streams.audio)]

    def _stored_packets(self) -> Iterator[av.Packet]:
        read = 0  # bytes
        try:
            for packet in self.container.demux():
                if packet.size:
                    read = (packet.pos or 0) + packet.size
                    self._has_broken_packets |= packet.is_corrupt
                    yield packet
        except av.FFmpegError:  # which some demuxers also raise at their own end mark
            self._is_unreadable = not 0 <= (self.container.size or 0) - read <= _END_MARK_BYTES
        except IndexError:  # at the very end, PyAV trips over a track that it did not see at first
            return


def time_of(packet: av.Packet) -> Fraction | None:
    stamp = packet.dts if packet.pts is None else packet.pts
    return None if stamp is None else stamp * packet.time_base
