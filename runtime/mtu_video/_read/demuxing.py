"""Reading a container's packets, on the output's clock."""

import math
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from fractions import Fraction
from itertools import islice
from pathlib import Path
from typing import Self

import av
from av.container import InputContainer
from av.format import Flags
from av.stream import Disposition, Stream

from mtu_runtime import MtuError

from .clock import Clock, Excerpt
from .completeness import BrokenPackets, is_cut_short
from .errors import is_of_the_system, read_error, reading
from .libav import bytes_read, failed_read
from .sound_times import with_steady_sound

# The clock of these formats is a recorder's or a broadcaster's, which starts anywhere and may jump.
_TRANSPORTS = ("mpeg", "mpegts", "hls", "flv", "live_flv", "wtv", "dhav", "ty")
_HEADERLESS = ("mpeg", "mpegts", "flv")
_INTERLEAVE_SECONDS = 2  # how far another stream's packets may lie behind the video's
_END_MARK_BYTES, _SAMPLE_BYTES = 64, 1 << 16
_PACKETS_SEARCHED = 5000  # for a video stream that holds frames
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
    except (av.FFmpegError, OSError) as error:
        if is_of_the_system(error.errno) or not isinstance(error, av.FFmpegError):
            raise read_error(name, error.strerror) from None
        if path is not None:
            _check_readable(path)
        remedy = (
            "Pipe it with -f yuv4mpegpipe." if path is None else "Check that it is whole and plays."
        )
        raise MtuError(f"'{name}' is not a video, or is truncated. {remedy}") from None
    if container.format.name == "tty":  # FFmpeg would draw the text as a picture.
        container.close()
        raise MtuError(f"'{name}' is text, not a video. Check the path.")
    return container


class Demuxer:
    """One pass over an input. With no path, it reads Y4M from stdin.

    An `earlier` opening of the same input lends its choice of streams, so that both give the same
    times. A plain opening sees only the tracks that begin early. One that `searches` first reads
    the input for more.
    """

    def __init__(
        self,
        path: Path | None,
        excerpt: Excerpt,
        earlier: Self | None = None,
        *,
        searches: bool = False,
    ) -> None:
        self.path, self._excerpt = path, excerpt
        self._name = path or "stdin"
        with reading(path):
            self.is_file: bool = earlier.is_file if earlier else bool(path and path.is_file())
        self.container = open_container(path, self._search_options() if searches else None)
        with ExitStack() as undo:
            undo.callback(self.close)
            self._check_reads()
            if searches:
                self.seek_byte(0)
            self._video_index: int = earlier._video_index if earlier else self._main_video()
            videos = [s for s in self.container.streams.video if s.index == self._video_index]
            if not videos:
                raise read_error(self._name, "it has changed since it was opened")
            undo.pop_all()
        self.video: av.VideoStream = videos[0]
        form = self.container.format
        self.format_name: str = form.name.partition(",")[0]
        self.is_untimed = Flags.no_timestamps in Flags(form.flags) or (
            form.name == "image2" or form.name.endswith("_pipe")
        )
        self.is_transport = form.name in _TRANSPORTS
        self.is_mp4 = self.format_name == "mov"
        self._leaders: list[int] = earlier._leaders if earlier else self._find_leaders()
        began = Fraction(0 if self.is_untimed else self.container.start_time or 0, av.time_base)
        origin = max(began, Fraction(0))  # What comes before zero is lead-in.
        tick = self.video.time_base or Fraction(1, 1000)
        self.clock = Clock(self._leaders, None if self.is_transport else origin, excerpt, tick)
        self.length = Fraction(self.container.duration or 0, av.time_base)
        if self.length and not self.is_transport:
            # These formats count their duration from zero, and the rest from their first time.
            counts_from_zero = self.format_name in ("matroska", "nut")
            end = self.length if counts_from_zero else began + self.length
            self.length = max(end - origin, Fraction(0))
        self.reached = origin - self.clock.shift
        self._size, self._packets_end = self.container.size or 0, 0
        self._is_unreadable = self._has_ended = False
        self._broken = BrokenPackets(self._video_index)

    @property
    def is_headerless(self) -> bool:
        """Whether a track may first appear anywhere, and reading may begin at any packet."""
        return self.format_name in _HEADERLESS

    def packets(
        self, until: Fraction | None = None, stored: Iterable[av.Packet] | None = None
    ) -> Iterator[av.Packet]:
        """The packets of every stream with output times, to a little past `until` or the excerpt.

        A caller that wants to see the stored times too passes `stored_packets()` on as `stored`.
        """
        sounds = [index for index in self._leaders if index != self._video_index]
        steady = with_steady_sound(stored or self.stored_packets(), sounds)
        return self.within_excerpt(self.clock.retime(steady), until)

    def within_excerpt(
        self, packets: Iterable[av.Packet], until: Fraction | None = None
    ) -> Iterator[av.Packet]:
        end = self.clock.end if until is None else min(until, self.clock.end)
        for packet in packets:
            if (time := time_of(packet)) is not None:
                self.reached = max(self.reached, time + (packet.duration or 0) * packet.time_base)
                is_video = packet.stream_index == self._video_index
                if is_video and packet.is_keyframe and time > end + _INTERLEAVE_SECONDS:
                    return
            yield packet

    def stored_packets(self) -> Iterator[av.Packet]:
        """The packets with the file's own times. Raises ReadError if the system fails."""
        try:
            for packet in self.container.demux():
                self._check_reads()
                if packet.size:
                    self._packets_end = max(self._packets_end, (packet.pos or 0) + packet.size)
                    self._broken.add(packet)
                    yield packet
        except av.FFmpegError as error:
            if is_of_the_system(error.errno):
                raise read_error(self._name, error.strerror) from None
            # Some demuxers also raise at their own end mark.
            self._is_unreadable = not 0 <= self._size - self._packets_end <= _END_MARK_BYTES
        except IndexError:  # At the very end, PyAV trips over a track that it did not see at first.
            pass
        self._check_reads()
        if self.is_file and (self.container.size or 0) < self._size:
            raise read_error(self._name, "it shrank or went away while it was read")
        self._has_ended = True

    def seek(self, time: Fraction) -> None:
        """Go to a keyframe before `time`, where the container has an index that can be trusted."""
        stored, tick = time + self.clock.shift, self.video.time_base
        is_indexed = self.format_name in ("mov", "matroska", "avi")
        if is_indexed and tick and 0 < stored - self.clock.origin < self.length:
            with suppress(av.FFmpegError):
                self.container.seek(math.floor(stored / tick), stream=self.video)

    def seek_byte(self, position: int) -> bool:
        try:
            self.container.seek(position, unsupported_byte_offset=True)
        except av.FFmpegError:
            return False
        return True

    def is_damaged(self, slack: Fraction) -> bool:
        """After the last packet, whether any was broken or more than `slack` seconds is missing."""
        # Where the clock jumps, recordings were joined, and the packet counters jump too.
        if self._broken.means_loss and not self.clock.has_jumped:
            return True
        if not self._has_ended or self.reached >= self.clock.end:
            return False
        if self.format_name == "yuv4mpegpipe":  # Its demuxer drops a part of a frame in silence.
            return self._is_unreadable or bytes_read(self.container) > self._packets_end
        verdict = is_cut_short(self.path, self.format_name) if self.path and self.is_file else None
        if verdict is False and self._size - self._packets_end < _SAMPLE_BYTES + self._size // 10:
            return self._is_unreadable and self._ends_early(slack)
        return bool(verdict) or self._is_unreadable or self._ends_early(slack)

    def close(self) -> None:
        self.container.close()

    def _ends_early(self, slack: Fraction) -> bool:
        """Whether the packets end before the time that the header states."""
        clock, end = self.clock, self.clock.origin + self.length
        if self.format_name == "flv" and not clock.has_jumped:
            # Some writers count the duration from zero, and some from the first time.
            end = self.length if self.length > clock.origin else end
            end -= clock.origin
        elif self.format_name == "hls" and not clock.has_jumped:
            end, slack = self.length, slack + 1  # Old playlists round each part to a second.
        elif self.is_transport or self.is_untimed:
            return False
        return self.reached < min(end - clock.shift, clock.end) - slack

    def _check_reads(self) -> None:
        if (number := failed_read(self.container)) > 0:
            raise read_error(self._name, os.strerror(number))

    def _search_options(self) -> dict[str, str]:
        microseconds = int(min((self._excerpt.end + 10) * av.time_base, _EVERYTHING))
        options = {"probesize": str(_EVERYTHING), "analyzeduration": str(microseconds)}
        return options | {"fflags": "+nobuffer", "scan_all_pmts": "1"}

    def _main_video(self) -> int:
        videos = [stream for stream in self.container.streams.video if not is_cover(stream)]
        if not videos:
            raise MtuError(f"'{self._name}' holds no video stream. Give a file that has one.")
        decodable = [stream for stream in videos if stream.codec_context is not None]
        if not decodable:
            raise MtuError(
                f"The video codec of '{self._name}' has no decoder here. Convert it first."
            )
        decodable.sort(key=lambda s: (s.width == 0, Disposition.default not in s.disposition))
        indices = [stream.index for stream in decodable]
        return self._first_with_frames(indices) if len(indices) > 1 and self.is_file else indices[0]

    def _first_with_frames(self, indices: list[int]) -> int:
        """A streaming file declares a video stream for each bit rate, and may fill only one."""
        filled = set()
        with open_container(self.path) as again, suppress(av.FFmpegError, IndexError):
            for packet in islice(again.demux(), _PACKETS_SEARCHED):
                if packet.size:
                    filled.add(packet.stream_index)
                if indices[0] in filled:
                    break
        return next((index for index in indices if index in filled), indices[0])

    def _find_leaders(self) -> list[int]:
        if self.is_mp4 or self.is_untimed:  # Their times cannot jump.
            return []
        return [self.video.index, *(stream.index for stream in self.container.streams.audio)]


def time_of(packet: av.Packet) -> Fraction | None:
    stamp = packet.dts if packet.pts is None else packet.pts
    return None if stamp is None else stamp * packet.time_base


def _check_readable(path: Path) -> None:
    """Raise ReadError if the system cannot read the two ends, where a file's headers lie."""
    with reading(path):
        if path.is_file():
            with path.open("rb") as file:
                file.read(_SAMPLE_BYTES)
                file.seek(max(path.stat().st_size - _SAMPLE_BYTES, 0))
                file.read()
