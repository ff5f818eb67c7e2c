"""Trying the output in memory first, so that nothing ends a job after its work is done.

Which codec, tag or stream a container holds is too irregular to list. So one frame is written and
read back, then each other stream beside it, and the result says what survives.
"""

import dataclasses
import io
from collections.abc import Iterable, Sequence
from contextlib import closing, suppress
from typing import Self

import av
import numpy as np
from av.container import InputContainer

from .._metadata.picture_notes import lost_notes, notes_of
from .._metadata.side_data import display_matrix
from .._pixels.filtering import filtered
from .._pixels.float_frames import rows_of
from .._pixels.pixel_formats import converted, layout_of
from .._read.demuxing import is_cover
from .._read.libav import codec_name
from .muxing import MP4_MUXERS, REFUSALS, Contents, Muxer, Track
from .nvenc import is_nvenc
from .side_streams import COPY
from .video_encoder import Refusal, VideoEncoder, are_alike, reason_of, refusal
from .video_settings import VideoSettings

_UNTAGGED = 2
_NOT_MISSED = ("handler_name", "vendor_id", "language", "stereo_mode")
_MOST_NAMED = 6


class Rehearsal:
    """Raises Refusal if the video itself cannot be written. It leaves no encoder open."""

    def __init__(self, settings: VideoSettings, *, is_m2ts: bool = False) -> None:
        self.settings, frame = settings, filtered(settings.first)
        frame.pts = 0
        try:
            with closing(VideoEncoder(settings, threads=1)) as encoder:
                self._packets = encoder.encode_prepared(frame) + encoder.finish()
            self.contents = Contents(settings, encoder.header, is_m2ts)
            with self._written(self.contents, []) as video:
                decoded = next(video.decode(video=0), None) if video.streams.video else None
                if decoded is None:
                    raise ValueError("the result does not play")
                stream = video.streams.video[0]
                self._frame, self._aspect = decoded, stream.sample_aspect_ratio
                self._notes = notes_of(stream, decoded)
                self._tags = {**video.metadata, **stream.metadata}
        except Refusal:
            raise
        except REFUSALS as error:
            raise refusal(settings, reason_of(error), []) from None
        quality = settings.quality
        is_in_doubt = quality.encoder_options or is_nvenc(settings.encoding.encoder)
        if quality.lossless and is_in_doubt and not _have_same_colours(settings.first, decoded):
            raise refusal(settings, "a trial frame did not come back with no loss", [])

    @classmethod
    def of_first_taken(cls, candidates: Iterable[VideoSettings], *, is_m2ts: bool = False) -> Self:
        """Rehearse each candidate in turn, for as long as only its form is refused."""
        for settings in candidates:
            try:
                return cls(settings, is_m2ts=is_m2ts)
            except Refusal as error:
                last = error
                if not error.may_take_another_form:
                    break
        raise last

    @property
    def loses_orientation(self) -> bool:
        return bool(display_matrix(self.settings.first) and not display_matrix(self._frame))

    def losses(self) -> list[str]:
        settings = self.settings
        losses = [*settings.encoding.losses, *lost_notes(settings.given_notes, self._notes)]
        if not are_alike(self._aspect, settings.aspect):
            losses.append("the pixel aspect ratio")
        if settings.first.color_trc != _UNTAGGED and self._frame.color_trc == _UNTAGGED:
            losses.append("the colour tags")
        for noun, names in (
            ("tags", self._lost_tags()),
            ("MP4 boxes", settings.boxes.lost_in(settings.muxer)),
        ):
            if names:
                more = f", and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
                losses.append(f"some {noun} ({', '.join(names[:_MOST_NAMED])}{more})")
        return losses

    def holds(self, track: Track, samples: Sequence[av.Packet]) -> bool:
        contents = dataclasses.replace(self.contents, tracks=[track])
        given = track.stream
        name = codec_name(given) if track.way == COPY else av.Codec(track.way, "w").canonical_name
        with suppress(*REFUSALS), self._written(contents, samples) as result:
            if not samples and given.type != "attachment" and self.settings.muxer in MP4_MUXERS:
                return True  # These muxers leave an empty track out.
            alike = [s for s in result.streams if s.type == given.type and codec_name(s) == name]
            if is_cover(given):
                return any(map(is_cover, alike))
            return len(result.streams) > 1 and bool(alike)
        return False

    def _written(self, contents: Contents, samples: Sequence[av.Packet]) -> InputContainer:
        file = io.BytesIO()
        muxer = Muxer(file, contents)
        stamps = [stamp for p in samples for stamp in (p.dts, p.pts) if stamp is not None]
        muxer.write_all(
            [_copy(packet, 0) for packet in self._packets],
            [_copy(packet, min(stamps, default=0)) for packet in samples],
        )
        if samples and muxer.dropped.total() >= len(samples):
            raise ValueError("no packet was taken")
        return av.open(io.BytesIO(file.getvalue()), "r", metadata_errors="surrogateescape")

    def _lost_tags(self) -> list[str]:
        tags = self.settings.tags
        kept = {key.lower().replace(" ", "_") for key in self._tags}
        values = set(self._tags.values())  # A container may give a tag another name.
        return [
            key
            for key, value in (tags.of_file | tags.of_video).items()
            if key.lower().replace(" ", "_").removesuffix("-eng") not in (*kept, *_NOT_MISSED)
            and value.strip("0:; ")
            and value not in values
        ]


def _have_same_colours(given: av.VideoFrame, decoded: av.VideoFrame) -> bool:
    """Alpha is left out, since FFmpeg's own VP9 decoder drops it."""
    layout = layout_of(given.format.name)
    planar = (
        frame if frame.format.name.startswith("yuvj") else converted(frame, layout.planar_name)
        for frame in (given, decoded)
    )
    dtype = np.uint8 if layout.bits == 8 else np.uint16
    return all(
        np.array_equal(rows_of(one, dtype)[:, : one.width], rows_of(other, dtype)[:, : other.width])
        for one, other in zip(*(frame.planes[:3] for frame in planar), strict=True)
    )


def _copy(packet: av.Packet, earlier_by: int) -> av.Packet:
    copy = av.Packet(packet.size)
    copy.update(bytes(packet))
    copy.pts, copy.dts = (None if t is None else t - earlier_by for t in (packet.pts, packet.dts))
    copy.duration, copy.time_base = packet.duration, packet.time_base
    copy.is_keyframe = packet.is_keyframe
    if packet.stream is not None:
        copy.stream = packet.stream
    for entry in packet.iter_sidedata():
        copy.set_sidedata(entry)
    return copy
