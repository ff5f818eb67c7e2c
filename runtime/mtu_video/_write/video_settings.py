"""All that is decided about an output's video before the work starts."""

from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from typing import Self

import av

from .._metadata.mp4_metadata import Mp4Metadata
from .._metadata.picture_notes import for_output, notes_of
from .._metadata.side_data import without_unfit_profile
from .._metadata.tags import Tags
from .._pixels.filtering import filtered
from .._pixels.pixel_formats import converted, layout_of
from .._read.libav import chroma_location
from .._read.source import Excerpt, Source
from .._read.video_source import VideoSource
from .arranging import Arranger
from .encoders import Encoding, Quality, choose_encoding

PROGRESSIVE = 1
TOP_FIRST, BOTTOM_FIRST = (2, 4), (3, 5)  # FFmpeg's field orders; each has two names
_LEFT, _CENTRE = 1, 2  # where chroma samples lie


@dataclass(frozen=True)
class VideoSettings:
    source: Source
    muxer: str
    quality: Quality
    arranger: Arranger | None
    encoding: Encoding
    first: av.VideoFrame  # as the encoder gets it
    aspect: Fraction | None
    given_notes: dict[str, bytes]
    notes: dict[str, bytes]  # those that the output should hold
    tags: Tags
    boxes: Mp4Metadata

    @classmethod
    def make(cls, source: Source, muxer: str, quality: Quality, arranger: Arranger | None) -> Self:
        stream, aspect = video_of(source), source.aspect
        first = arranger.arrange(source.first, source.first) if arranger else source.first
        if aspect and arranger and arranger.swaps_sides:
            aspect = 1 / aspect
        encoding = choose_encoding(first, muxer, quality, stream.name if stream else None)
        first = filtered(_for_encoder(first, encoding, quality))
        given = notes_of(stream, source.first)
        notes = for_output(given, first, is_rearranged=bool(arranger))
        tags, boxes = Tags(), Mp4Metadata()
        if isinstance(source, VideoSource):
            tags = Tags.of(source, is_rearranged=bool(arranger))
            if source.demuxer.is_mp4 and source.is_rereadable:
                boxes = Mp4Metadata.read(
                    source.files[0],
                    source.stream.id,
                    is_whole=not arranger and source.excerpt == Excerpt(),
                    is_spherical="spherical" in notes,
                )
        return cls(
            source, muxer, quality, arranger, encoding, first, aspect, given, notes, tags, boxes
        )

    def for_encoder(self, frame: av.VideoFrame) -> av.VideoFrame:
        return _for_encoder(frame, self.encoding, self.quality)

    @property
    def field_order(self) -> int:
        """The frames know best: a container often says nothing."""
        stream = video_of(self.source)
        stored = stream.codec_context.field_order if stream else 0
        if not self.first.interlaced_frame:
            return stored or PROGRESSIVE
        names = BOTTOM_FIRST
        with suppress(EOFError):  # only a filter can read that flag
            filtered(self.first, ("select", "eq(interlace_type,TOPFIRST)"))
            names = TOP_FIRST
        return stored if stored in names else names[0]

    @property
    def chroma_location(self) -> int:
        stream = video_of(self.source)
        if not stream or layout_of(self.first.format.name).shifts == (0, 0):
            return 0
        if (
            layout_of(self.source.first.format.name).shifts
            != layout_of(self.first.format.name).shifts
        ):
            return _LEFT
        return chroma_location(stream) or (_CENTRE if stream.name == "mjpeg" else _LEFT)


def video_of(source: Source) -> av.VideoStream | None:
    return source.stream if isinstance(source, VideoSource) else None


def _for_encoder(frame: av.VideoFrame, encoding: Encoding, quality: Quality) -> av.VideoFrame:
    # As in ffmpeg, to ask for yuv420p in place of yuvj420p is to ask for its limited range.
    limited = bool(quality.pixel_format) and not quality.lossless and "yuvj" in frame.format.name
    return without_unfit_profile(converted(frame, encoding.pixel_format, limited=limited))
