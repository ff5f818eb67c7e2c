"""Trying the output in memory first, so that nothing ends a job after its work is done.

Which codec, tag or stream a container holds is too irregular to list. So one frame is written and
read back, then each other stream beside it, and the result says what survives.
"""

import dataclasses
import io
from collections.abc import Sequence
from contextlib import suppress
from fractions import Fraction

import av
from av.container import InputContainer

from .._metadata.picture_notes import lost_notes, notes_of
from .._metadata.side_data import display_matrix
from .._pixels.filtering import filtered
from .._read.demuxing import is_cover
from .._read.libav import codec_name
from .muxing import MP4_MUXERS, REFUSALS, Contents, Muxer, Track
from .side_streams import COPY
from .video_encoder import VideoEncoder
from .video_settings import VideoSettings

_UNTAGGED = 2
_NOT_MISSED = ("handler_name", "vendor_id", "language", "stereo_mode")
_MOST_NAMED = 6


class Rehearsal:
    """Raises one of REFUSALS if the video itself cannot be written."""

    def __init__(self, plan: VideoSettings, *, is_m2ts: bool = False) -> None:
        self.plan, encoder, frame = plan, VideoEncoder(plan, threads=1), filtered(plan.first)
        frame.pts = 0
        self._packets = encoder.encode_prepared(frame) + encoder.finish()
        self.contents = Contents(plan, encoder.context, is_m2ts)
        with self._written(self.contents, []) as video:
            decoded = next(video.decode(video=0), None) if video.streams.video else None
            if decoded is None:
                raise ValueError("the result does not play")
            stream = video.streams.video[0]
            self._frame, self._aspect = decoded, stream.sample_aspect_ratio
            self._notes = notes_of(stream, decoded)
            self._tags = {**video.metadata, **stream.metadata}

    @property
    def loses_orientation(self) -> bool:
        return bool(display_matrix(self.plan.first) and not display_matrix(self._frame))

    def losses(self) -> list[str]:
        plan = self.plan
        losses = [*plan.encoding.losses, *lost_notes(plan.given_notes, self._notes)]
        if abs((self._aspect or 1) / (plan.aspect or Fraction(1)) - 1) > 0.002:
            losses.append("the pixel aspect ratio")
        if plan.first.color_trc != _UNTAGGED and self._frame.color_trc == _UNTAGGED:
            losses.append("the colour tags")
        for noun, names in (
            ("tags", self._lost_tags()),
            ("MP4 boxes", plan.boxes.lost_in(plan.muxer)),
        ):
            if names:
                more = f", and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
                losses.append(f"some {noun} ({', '.join(names[:_MOST_NAMED])}{more})")
        return losses

    def holds(self, track: Track, samples: Sequence[av.Packet]) -> bool:
        contents = dataclasses.replace(self.contents, tracks=[track])
        given = track.stream
        name = codec_name(given) if track.way == COPY else av.Codec(track.way, "w").canonical_name
        with suppress(*REFUSALS), self._written(contents, samples) as result:
            if not samples and given.type != "attachment" and self.plan.muxer in MP4_MUXERS:
                return True  # they leave an empty track out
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
        tags = self.plan.tags
        kept = {key.lower().replace(" ", "_") for key in self._tags}
        values = set(self._tags.values())  # a container may give a tag another name
        return [
            key
            for key, value in (tags.of_file | tags.of_video).items()
            if key.lower().replace(" ", "_").removesuffix("-eng") not in (*kept, *_NOT_MISSED)
            and value.strip("0:; ")
            and value not in values
        ]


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
