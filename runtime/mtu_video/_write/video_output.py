"""A video file, with the input's other streams."""

import dataclasses
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import cached_property
from pathlib import Path

import av

from mtu_runtime import MtuError
from mtu_runtime.internal.messages import listed

from .._metadata.picture_notes import never_kept
from .._pixels.pixel_formats import layout_of
from .._read.errors import reading
from .._read.source import Source
from .arranging import Arranger
from .encoders import Quality
from .muxing import MP4_MUXERS, MUXERS, REFUSALS, Contents, Muxer, Track, is_write_error
from .nvenc import is_nvenc
from .output import Encoded, container_name, loss_notice
from .reading_back import Written, discrepancies
from .rehearsal import Rehearsal
from .tracks import Tracks, chapters_of, label, left_out, live_tracks
from .video_encoder import VideoEncoder, reason_of
from .video_settings import Y4M, VideoSettings

_CHAPTER_MUXERS = (*MP4_MUXERS, "matroska", "webm", "nut")
_ROOMY_SUFFIXES = (".mkv", ".mov", ".mp4")
_M2TS_PACKET, _TS_SYNC = 192, 0x47


class VideoOutput:
    def __init__(
        self, source: Source, suffix: str, quality: Quality, *, compare: bool, gpu: int = 0
    ) -> None:
        self._source, self._muxer, self._quality, self._gpu = source, MUXERS[suffix], quality, gpu
        self._is_m2ts = self._muxer == "mpegts" and _wants_m2ts(source, suffix)
        self._compared = Arranger(source.first, compare=True) if compare else None
        self._tracks: Tracks | None = None
        self._live_tracks: list[Track] = []
        self._rehearsal = self._rehearse(self._muxer, self._compared)
        self._turns = self._rehearsal.loses_orientation
        if self._turns:
            self._rehearsal = self._rehearse(self._muxer, Arranger(source.first, compare=False))
        settings = self._rehearsal.settings
        encoding, size = settings.encoding, f"{settings.first.width}x{settings.first.height}"
        self.keeps_sizes = settings.keeps_sizes
        self.signature = (
            f"{encoding.encoder} {encoding.pixel_format} {size} {self.contents.header.digest}"
        )
        self.continues_format_1 = _continues_format_1(settings)

    @property
    def contents(self) -> Contents:
        return self._rehearsal.contents

    def announce(self) -> list[str]:
        source = self._source
        notices = list(self._rehearsal.settings.encoding.notices)
        if self._turns:
            notices.append("This container holds no rotation, so the pixels are turned instead.")
        losses = self._rehearsal.losses()
        if source.demuxer:
            self._tracks = Tracks(source, source.demuxer, self._rehearsal)
            notices += self._tracks.choose(lambda: self._other_containers)
        self._live_tracks, sound_notices = live_tracks(source, self._rehearsal)
        notices += sound_notices
        holds_chapters = self._muxer in _CHAPTER_MUXERS and not self._quality.is_streamed
        if not holds_chapters and chapters_of(source.demuxer, None):
            losses.append("the chapters")
        advice = self._advice(losses) if losses and not self._quality.is_streamed else ""
        return notices + loss_notice(losses + never_kept(source.stream, source.first), advice)

    def encoder(self, folder: Path | None, threads: int | None) -> VideoEncoder:
        return VideoEncoder(self._rehearsal.settings, threads)

    @contextmanager
    def side_streams(self) -> Iterator[tuple[list[Track], Iterator[av.Packet]]]:
        """For a streamed output: the tracks that `announce` chose, and a file's packets of them."""
        if self._tracks and self._tracks.ways:
            with closing(self._tracks.open()) as demuxer:
                yield self._tracks.chosen(demuxer), self._tracks.packets(demuxer, None)
        else:
            yield self._live_tracks, iter(())

    def join(self, encoded: Encoded, path: Path) -> list[str]:
        ways = self._tracks.ways if self._tracks else {}
        try:
            notices, written = self._write(encoded, path, list(ways))
        except REFUSALS as error:
            if is_write_error(error) or not ways:
                raise
            # A track's later packets were refused. Find that track, and try its other ways.
            mended = [line for index in list(ways) for line in self._mend(encoded, path, index)]
            notices, written = self._write(encoded, path, list(ways))
            notices = mended + notices
        if self._muxer == Y4M:  # It holds neither times nor sound.
            return notices
        return notices + discrepancies(path, written, self._muxer)

    def _write(
        self, encoded: Encoded, path: Path, indices: Sequence[int]
    ) -> tuple[list[str], Written]:
        """Write the video with those side streams. Return the notices, and what was written."""
        contents, notices = self.contents, []
        if self._muxer in _CHAPTER_MUXERS:
            chapters = chapters_of(self._source.demuxer, encoded.until)
            contents = dataclasses.replace(contents, chapters=chapters)
        if self._tracks and indices:
            with closing(self._tracks.open()) as demuxer:
                tracks = [t for t in self._tracks.chosen(demuxer) if t.stream.index in indices]
                muxer = Muxer(path, dataclasses.replace(contents, tracks=tracks), encoded.times)
                muxer.write_all(encoded.packets(), self._tracks.packets(demuxer, encoded.until))
                notices = [
                    f"warning: {label([demuxer.container.streams[index]])} lacks {count} of its "
                    f"packets, {reason}."
                    for counts, reason in (
                        (muxer.dropped, "which FFmpeg refused"),
                        (muxer.overlapping, "whose times fall on earlier sound"),
                    )
                    for index, count in counts.items()
                ]
        else:
            muxer = Muxer(path, contents, encoded.times)
            muxer.write_all(encoded.packets(), [])
        if muxer.frames_moved_by and self._muxer != Y4M:
            notices.append(
                f"warning: The frames are closer than {container_name(self._muxer)}'s clock can "
                f"count, so some are shown up to {float(muxer.frames_moved_by):.3f} s late. An "
                ".mp4 or .mov file keeps their times."
            )
        return notices, muxer.written

    def _mend(self, encoded: Encoded, path: Path, index: int) -> list[str]:
        assert self._tracks
        ways, refusal = self._tracks.ways[index], None
        while ways:
            try:
                self._write(encoded, path, [index])
                break
            except REFUSALS as error:
                if is_write_error(error):
                    raise
                refusal = f"FFmpeg stopped part of the way through it ({reason_of(error)})"
                del ways[0]
        if refusal is None:
            return []
        with closing(self._tracks.open()) as demuxer:
            stream = demuxer.container.streams[index]
            if ways:
                return [f"{label([stream])} is converted to {ways[0]}: {refusal}."]
            del self._tracks.ways[index]
            return left_out([stream], refusal)

    def _rehearse(self, muxer: str, arranger: Arranger | None) -> Rehearsal:
        settings = VideoSettings.candidates(self._source, muxer, self._quality, arranger, self._gpu)
        return Rehearsal.of_first_taken(settings, is_m2ts=self._is_m2ts and muxer == self._muxer)

    @cached_property
    def _other_containers(self) -> dict[str, Rehearsal]:
        others = {}
        for suffix in _ROOMY_SUFFIXES:
            if MUXERS[suffix] != self._muxer:
                with suppress(MtuError, *REFUSALS):
                    others[suffix] = self._rehearse(MUXERS[suffix], self._compared)
        return others

    def _advice(self, losses: list[str]) -> str:
        """Name another container, if it keeps some of these losses and loses nothing else."""
        for suffix, other in self._other_containers.items():
            if (still := set(other.losses())) < set(losses):
                saved = [loss.partition(" (")[0] for loss in losses if loss not in still]
                return f" A {suffix} file would keep {listed(saved) if still else 'that'}."
        return ""


def _wants_m2ts(source: Source, suffix: str) -> bool:
    """Whether to write 192-byte packets: as the input does if it has that suffix, else by it."""
    if not source.is_rereadable or source.files[0].suffix.lower() != suffix:
        return suffix != ".ts"
    with reading(source.files[0]), source.files[0].open("rb") as file:
        head = file.read(8 * _M2TS_PACKET)
    return any(set(head[start::_M2TS_PACKET]) == {_TS_SYNC} for start in range(_M2TS_PACKET))


def _continues_format_1(settings: VideoSettings) -> bool:
    """Release 0.1.0 misjudged some of NVENC's formats, and halved raw fields' times."""
    given, kept = (
        layout_of(frame.format.name) for frame in (settings.source.first, settings.first)
    )
    is_chosen = not settings.quality.pixel_format
    is_plain = given.family == "yuv" and given.bits <= 10 and given.bits == kept.bits
    was_misjudged = is_nvenc(settings.encoding.encoder) and not is_plain
    return not (settings.source.pairs_fields or (is_chosen and was_misjudged))
