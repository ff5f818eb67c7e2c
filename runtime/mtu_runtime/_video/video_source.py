"""A video file, or Y4M on stdin."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
from av.container import InputContainer
from av.stream import Disposition

from .._errors import MtuError
from .._frames import check_size
from .source import Excerpt, Item, Source

_USUAL_RATE = Fraction(25)
_INTERLEAVE_SECONDS = 2  # how far another stream's packets may lie behind the video's
_EXACT_SEEKERS = ("mov", "matroska")
_ALPHA_DECODERS = {"vp8": "libvpx", "vp9": "libvpx-vp9"}  # FFmpeg's own drop the alpha


def local_url(path: Path) -> str:
    return f"file:{path.absolute()}"


def open_container(path: Path | None) -> InputContainer:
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
        options = {"protocol_whitelist": "file"}  # a playlist must not reach the network
        container = av.open(
            local_url(path), "r", container_options=options, metadata_errors="surrogateescape"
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


class VideoSource(Source):
    container: InputContainer
    stream: av.VideoStream

    def __init__(self, path: Path | None, excerpt: Excerpt) -> None:
        self.name, self.files = ("stdin", []) if path is None else (str(path), [path])
        self.container = open_container(path)
        self.stream = self._main_stream()
        if self.stream.width:
            check_size(self.stream.width, self.stream.height)
        self.rate = self.stream.guessed_rate or self.stream.average_rate or _USUAL_RATE
        self.time_base = self.stream.time_base or 1 / self.rate
        self._origin = Fraction(self.container.start_time or 0, av.time_base)
        if excerpt.start:  # like ffmpeg's -ss, an excerpt starts at zero
            self.shift = round((self._origin + excerpt.start) / self.time_base) * self.time_base
        self._length = Fraction(self.container.duration or 0, av.time_base)
        seconds = min(self._length, excerpt.end) - excerpt.start
        counted = self.stream.frames if excerpt == Excerpt() else 0
        self.frame_count_hint = counted or max(round(seconds * self.rate), 0) or None
        self._damaged = False
        self._last_pts: int | None = None
        self._next_pts = 0
        super().__init__(excerpt)

    def _main_stream(self) -> av.VideoStream:
        videos = [
            s for s in self.container.streams.video if Disposition.attached_pic not in s.disposition
        ]
        if not videos:
            raise MtuError(f"'{self.name}' holds no video stream. Give a file that has one.")
        stream = max(videos, key=lambda s: Disposition.default in s.disposition)
        if stream.codec_context is None:
            raise MtuError(
                f"The video codec of '{self.name}' has no decoder here. Convert it first."
            )
        return stream

    def _decoder(self) -> Any:
        decoder: Any = self.stream.codec_context
        tags = {key.lower(): value for key, value in self.stream.metadata.items()}
        if tags.get("alpha_mode") == "1" and decoder.name in _ALPHA_DECODERS:
            own, decoder = decoder, av.CodecContext.create(_ALPHA_DECODERS[decoder.name], "r")
            for tag in ("colorspace", "color_range", "color_primaries", "color_trc"):
                setattr(decoder, tag, getattr(own, tag))
        if self.aspect:
            decoder.sample_aspect_ratio = self.aspect
        decoder.thread_type = "AUTO"
        return decoder

    def _read(self) -> Iterator[Item]:
        start = self.shift if self.excerpt.start else -float("inf")
        end = self._origin + self.excerpt.end
        decoder, reached = self._decoder(), self._origin
        seeks = self.container.format.name.startswith(_EXACT_SEEKERS) and self.files[0].is_file()
        if seeks and self.excerpt.start > 1:
            self._seek(decoder, self.shift - 1)
        for packet in self._packets():
            stamp = None if packet is None else packet.dts if packet.pts is None else packet.pts
            if packet and stamp is not None:
                time = stamp * packet.time_base
                until = time + (packet.duration or 0) * packet.time_base
                reached = max(reached, until)
            else:
                time = until = reached
            if packet is None or packet.stream.index == self.stream.index:
                for frame in self._decode(decoder, packet):
                    assert frame.pts is not None
                    if frame.pts * self.time_base >= end + _INTERLEAVE_SECONDS:
                        return
                    if start <= frame.pts * self.time_base < end:
                        frame.pts -= int(self.shift / self.time_base)
                        yield frame
            elif time < end and (until if packet.stream.type == "subtitle" else time) >= start:
                yield packet
        # Matroska's duration counts from zero, and the others' from the first timestamp.
        promised = self._length + self._origin * ("matroska" not in self.container.format.name)
        if self._damaged or reached < min(promised, end) - max(Fraction(1, 4), 3 / self.rate):
            self.warnings.append(
                f"'{self.name}' is truncated or damaged. The frames that decode were kept."
            )

    def _seek(self, decoder: Any, seconds: Fraction) -> None:
        # Only the first packet names the encoder, whose known faults the decoder makes up for.
        with suppress(av.FFmpegError, StopIteration):
            decoder.decode(next(self.container.demux(self.stream)))
            decoder.decode(None)
        decoder.flush_buffers()
        try:
            self.container.seek(int(seconds / self.time_base), stream=self.stream)
        except (av.FFmpegError, OverflowError):
            raise MtuError(
                f"Cannot seek in '{self.name}'. Check --start, or leave it out."
            ) from None

    def _packets(self) -> Iterator[av.Packet | None]:
        """Every packet that can be read, then None."""
        try:
            for packet in self.container.demux():
                self._damaged |= packet.is_corrupt
                if packet.size:
                    yield packet
        except av.FFmpegError:
            self._damaged = True
        yield None

    def _decode(self, decoder: Any, packet: av.Packet | None) -> Iterator[av.VideoFrame]:
        try:
            frames = decoder.decode(packet)
        except av.FFmpegError:
            self._damaged = True
            return
        for frame in frames:
            self._damaged |= frame.is_corrupt
            # AVI stores no presentation times, so those of reordered frames are FFmpeg's guesses.
            pts = frame.dts if self.container.format.name == "avi" else frame.pts
            if pts is None:
                pts = self._next_pts
            elif self._last_pts is not None and pts <= self._last_pts:
                pts = self._last_pts + 1 if pts == self._last_pts else self._next_pts
            frame.pts, frame.time_base = pts, self.time_base
            frame.duration = frame.duration or max(round(1 / (self.rate * self.time_base)), 1)
            self._last_pts, self._next_pts = pts, pts + frame.duration
            yield frame
