"""All that is decided about an output's video before the work starts."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from itertools import islice
from typing import Self

import av
from av.sidedata.sidedata import Type

from .._metadata.mp4_metadata import Mp4Metadata
from .._metadata.picture_notes import for_output, notes_of
from .._metadata.side_data import has_camcorder_data, without_unfit_profile
from .._metadata.tags import Tags
from .._pixels.filtering import filtered
from .._pixels.pixel_formats import converted, layout_of
from .._read.libav import chroma_location, frame_side_data
from .._read.source import Excerpt, Source
from .arranging import Arranger
from .encoders import Encoding, Quality, encodings

Y4M = "yuv4mpegpipe"
PROGRESSIVE = 1
TOP_FIRST, BOTTOM_FIRST = (2, 4), (3, 5)  # FFmpeg's field orders, each of which has two names
_LEFT, _CENTRE = 1, 2  # where chroma samples lie
_FRAMES_SAMPLED = 33  # They span more than an AVCHD group, and a whole number of pulldown cycles.
# A film's rate under pulldown, and that of frames whose fields were counted, to the stated rate.
_TRUE_RATE_SHARES = (Fraction(4, 5), Fraction(2, 5), Fraction(1, 2))


@dataclass(frozen=True)
class VideoSettings:
    source: Source
    muxer: str
    quality: Quality
    arranger: Arranger | None
    encoding: Encoding
    gpu: int  # for an encoder that runs on one
    first: av.VideoFrame  # as the encoder gets it
    rate: Fraction
    given_notes: dict[str, bytes]
    notes: dict[str, bytes]  # those that the output should hold
    tags: Tags
    boxes: Mp4Metadata
    camcorder_data: bytes  # for the first frame, if its own lacks the date

    @classmethod
    def candidates(
        cls, source: Source, muxer: str, quality: Quality, arranger: Arranger | None, gpu: int
    ) -> Iterator[Self]:
        """The best settings, and then those that are left to try if a GPU refuses them."""
        stream, given = source.stream, notes_of(source.stream, source.first)
        arranged = arranger.arrange(source.first, source.first) if arranger else source.first
        tags, boxes = Tags.of(source, is_rearranged=bool(arranger)), Mp4Metadata()
        if source.demuxer and source.demuxer.is_mp4 and source.is_rereadable:
            boxes = Mp4Metadata.read(
                source.files[0],
                source.demuxer.video.id,
                is_whole=not arranger and source.excerpt == Excerpt(),
                is_spherical="spherical" in given and not arranger,
            )
            given = boxes.with_true_crop(given, source.first.width, source.first.height)
        rate, camcorder_data = _true_rate(source) if muxer == Y4M else source.rate, _date(source)
        for encoding in encodings(arranged, muxer, quality, stream.name if stream else None):
            first = filtered(_for_encoder(arranged, encoding, quality))
            notes = for_output(given, first, is_rearranged=bool(arranger))
            yield cls(
                *(source, muxer, quality, arranger, encoding, gpu, first, rate),
                *(given, notes, tags, boxes, camcorder_data),
            )

    def for_encoder(self, frame: av.VideoFrame) -> av.VideoFrame:
        return _for_encoder(frame, self.encoding, self.quality)

    def aspect_of(self, frame: av.VideoFrame) -> Fraction | None:
        """The shape of the output's pixels, for a frame of the input."""
        aspect = self.source.aspect_of(frame)
        return 1 / aspect if aspect and self.arranger and self.arranger.swaps_sides else aspect

    @property
    def aspect(self) -> Fraction | None:
        return self.aspect_of(self.source.first)

    @property
    def repeats_headers(self) -> bool:
        """Whether only the video's own packets describe it, so that it may change its form."""
        return self.muxer == "mpegts" and self.encoding.codec in ("h264", "hevc", "mpeg2video")

    @property
    def keeps_sizes(self) -> bool:
        """Each VP8 or VP9 keyframe states its size, and players of Matroska follow that."""
        is_vpx = self.encoding.codec in ("vp8", "vp9") and self.muxer in ("matroska", "webm")
        return self.repeats_headers or (is_vpx and "frame_cropping" not in self.notes)

    def field_order_of(self, frame: av.VideoFrame) -> int:
        """The frames know best, since a container often says nothing."""
        stream = self.source.stream
        stored = stream.codec_context.field_order if stream else 0
        if not frame.interlaced_frame:
            return PROGRESSIVE if self.source.is_deinterlaced else stored or PROGRESSIVE
        names = BOTTOM_FIRST
        with suppress(EOFError):  # Only a filter can read that flag.
            filtered(frame, ("select", "eq(interlace_type,TOPFIRST)"))
            names = TOP_FIRST
        return stored if stored in names else names[0]

    @property
    def chroma_location(self) -> int:
        stream, shifts = self.source.stream, layout_of(self.first.format.name).shifts
        if not stream or shifts == (0, 0):
            return 0
        if layout_of(self.source.first.format.name).shifts != shifts:
            return _LEFT
        return chroma_location(stream) or (_CENTRE if stream.name == "mjpeg" else _LEFT)


def _for_encoder(frame: av.VideoFrame, encoding: Encoding, quality: Quality) -> av.VideoFrame:
    # As in ffmpeg, to ask for yuv420p in place of yuvj420p is to ask for its limited range.
    limited = bool(quality.pixel_format) and not quality.lossless and "yuvj" in frame.format.name
    return without_unfit_profile(converted(frame, encoding.pixel_format, limited=limited))


def _true_rate(source: Source) -> Fraction:
    """The rate of the pictures, where the stream states that of the fields that show them."""
    if not (source.stream and source.is_rereadable) or source.stream.name == "rawvideo":
        return source.rate
    times = [frame.pts or 0 for frame in islice(source.frames(), _FRAMES_SAMPLED)]
    if len(times) < 5:
        return source.rate
    measured = (len(times) - 1) / ((times[-1] - times[0]) * source.time_base)
    rates = (share * source.rate for share in _TRUE_RATE_SHARES)
    return next((rate for rate in rates if abs(measured / rate - 1) < 0.05), source.rate)


def _date(source: Source) -> bytes:
    """AVCHD dates only its keyframes, and other programs look only in a file's first frame."""
    if source.first.key_frame or not (source.is_rereadable and has_camcorder_data(source.first)):
        return b""
    frames = islice(source.frames(), _FRAMES_SAMPLED)
    dated = next((frame for frame in frames if frame.key_frame and has_camcorder_data(frame)), None)
    return (frame_side_data(dated, Type.SEI_UNREGISTERED) or b"") if dated else b""
