"""A video file, with the input's other streams."""

import dataclasses
from collections.abc import Sequence
from contextlib import closing, suppress
from functools import cached_property
from pathlib import Path

from mtu_runtime import MtuError
from mtu_runtime.internal.commands import listed

from .._metadata.picture_notes import never_kept
from .._read.source import Source
from .._read.video_source import VideoSource
from .arranging import Arranger
from .encoders import Quality
from .muxing import MP4_MUXERS, MUXERS, REFUSALS, Contents, Muxer, is_write_error
from .output import Encoded, loss_notice
from .rehearsal import Rehearsal
from .tracks import Tracks, chapters_of, label, left_out
from .video_encoder import VideoEncoder
from .video_settings import VideoSettings, video_of

_CHAPTER_MUXERS = (*MP4_MUXERS, "matroska", "webm", "nut")
_ROOMY_SUFFIXES = (".mkv", ".mov", ".mp4")
_M2TS_PACKET, _TS_SYNC = 192, 0x47


class VideoOutput:
    def __init__(self, source: Source, suffix: str, quality: Quality, *, compare: bool) -> None:
        self._source, self._muxer, self._quality = source, MUXERS[suffix], quality
        self._is_m2ts = self._muxer == "mpegts" and _wants_m2ts(source, suffix)
        self._compared = Arranger(source.first, compare=True) if compare else None
        self._tracks: Tracks | None = None
        self._rehearsal = self._rehearse(self._compared)
        self._turns = self._rehearsal.loses_orientation
        if self._turns:
            self._rehearsal = self._rehearse(Arranger(source.first, compare=False))

    @property
    def contents(self) -> Contents:
        return self._rehearsal.contents

    def announce(self) -> list[str]:
        source = self._source
        notices = list(self._rehearsal.plan.encoding.notices)
        if self._turns:
            notices.append("This container holds no rotation, so the pixels are turned instead.")
        losses = self._rehearsal.losses()
        if isinstance(source, VideoSource):
            self._tracks = Tracks(source, self._rehearsal)
            notices += self._tracks.choose(lambda: self._other_containers)
            if self._muxer not in _CHAPTER_MUXERS and chapters_of(source, None):
                losses.append("the chapters")
        advice = self._advice(losses) if losses else ""
        return notices + loss_notice(losses + never_kept(video_of(source), source.first), advice)

    def encoder(self, folder: Path | None, threads: int | None) -> VideoEncoder:
        return VideoEncoder(self._rehearsal.plan, threads)

    def join(self, encoded: Encoded, path: Path) -> list[str]:
        tracks = self._tracks
        try:
            return self._write(encoded, path, list(tracks.ways) if tracks else [])
        except REFUSALS as error:
            if is_write_error(error) or not (tracks and tracks.ways):
                raise
        # A track's later packets did what its first did not. Find it, and try its other ways.
        notices = [line for index in list(tracks.ways) for line in self._mend(encoded, path, index)]
        return notices + self._write(encoded, path, list(tracks.ways))

    def _write(self, encoded: Encoded, path: Path, indices: Sequence[int]) -> list[str]:
        source, contents = self._source, self.contents
        if isinstance(source, VideoSource) and self._muxer in _CHAPTER_MUXERS:
            contents = dataclasses.replace(contents, chapters=chapters_of(source, encoded.until))
        if not (self._tracks and indices):
            Muxer(path, contents, encoded.times).write_all(encoded.packets(), [])
            return []
        with closing(self._tracks.open()) as demuxer:
            tracks = [t for t in self._tracks.chosen(demuxer) if t.stream.index in indices]
            muxer = Muxer(path, dataclasses.replace(contents, tracks=tracks), encoded.times)
            muxer.write_all(encoded.packets(), self._tracks.packets(demuxer, encoded.until))
            return [
                f"warning: {label([demuxer.container.streams[index]])} lacks {count} of its "
                "packets, which FFmpeg refused."
                for index, count in muxer.dropped.items()
            ]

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
                refusal = f"FFmpeg stopped part of the way through it ({_reason(error)})"
                del ways[0]
        if refusal is None:
            return []
        with closing(self._tracks.open()) as demuxer:
            stream = demuxer.container.streams[index]
            if ways:
                return [f"{label([stream])} is converted to {ways[0]}: {refusal}."]
            del self._tracks.ways[index]
            return left_out([stream], refusal)

    def _rehearse(self, arranger: Arranger | None) -> Rehearsal:
        plan = VideoSettings.make(self._source, self._muxer, self._quality, arranger)
        try:
            return Rehearsal(plan, is_m2ts=self._is_m2ts)
        except REFUSALS as error:
            encoding, first, quality = plan.encoding, plan.first, self._quality
            given = {"--codec": quality.codec, "--crf": quality.crf, "--preset": quality.preset}
            suspects = [option for option, value in given.items() if value is not None]
            remedy = f"Check {listed(suspects)}" if suspects else "Choose another --codec"
            if "_" in encoding.encoder and not encoding.encoder.startswith("prores"):
                remedy = "Check its GPU and driver"
            raise MtuError(
                f"{encoding.encoder} cannot write {first.width}x{first.height} "
                f"{encoding.pixel_format} to {self._muxer}: {_reason(error)}. {remedy}."
            ) from None

    @cached_property
    def _other_containers(self) -> dict[str, Rehearsal]:
        others = {}
        for suffix in _ROOMY_SUFFIXES:
            if MUXERS[suffix] != self._muxer:
                with suppress(MtuError, *REFUSALS):
                    plan = VideoSettings.make(
                        self._source, MUXERS[suffix], self._quality, self._compared
                    )
                    others[suffix] = Rehearsal(plan)
        return others

    def _advice(self, losses: list[str]) -> str:
        """Another container, if it keeps some of these and loses nothing else."""
        for suffix, other in self._other_containers.items():
            if (still := set(other.losses())) < set(losses):
                saved = [loss.partition(" (")[0] for loss in losses if loss not in still]
                return f" A {suffix} file would keep {listed(saved) if still else 'that'}."
        return ""


def _wants_m2ts(source: Source, suffix: str) -> bool:
    """Like the input if it has that suffix, and else by the suffix."""
    if not source.is_rereadable or source.files[0].suffix.lower() != suffix:
        return suffix != ".ts"
    with source.files[0].open("rb") as file:
        head = file.read(8 * _M2TS_PACKET)
    return any(set(head[start::_M2TS_PACKET]) == {_TS_SYNC} for start in range(_M2TS_PACKET))


def _reason(error: Exception) -> str:
    return str(getattr(error, "strerror", None) or error)
