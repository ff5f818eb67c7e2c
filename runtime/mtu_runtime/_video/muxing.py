"""Opening an output container, and its video stream."""

import os
from dataclasses import dataclass
from fractions import Fraction
from io import BytesIO, FileIO
from pathlib import Path
from typing import Any

import av
from av.codec.context import Flags
from av.container import OutputContainer
from av.video.frame import PictureType

from .encoders import Encoding
from .pixel_formats import converted
from .side_data import DYNAMIC_HDR, display_matrix, side_data
from .side_streams import copy_labels
from .source import Source
from .video_source import local_url
from .y4m import AspectWriter

MUXERS = {
    ".mp4": "mp4",
    ".m4v": "mp4",
    ".mov": "mov",
    ".mkv": "matroska",
    ".webm": "webm",
    ".avi": "avi",
    ".ts": "mpegts",
    ".mts": "mpegts",
    ".m2ts": "mpegts",
    ".flv": "flv",
    ".nut": "nut",
    ".y4m": "yuv4mpegpipe",
}
FIXED_RATE_MUXERS = ("avi", "yuv4mpegpipe")
_FIXED_RATE_ENCODERS = ("mpeg1video", "mpeg2video", "mpeg4")
_BRAND_TAGS = {"major_brand", "minor_version", "compatible_brands", "encoder"}
_MP4_TAGS = {
    *("title", "artist", "album", "album_artist", "comment", "composer", "copyright", "date"),
    *("description", "genre", "creation_time", "location", "location-eng", "track", "timecode"),
}
_UNKNOWN_LEVEL = -99


def open_output(
    target: Path | BytesIO | None, muxer: str, source: Source, aspect: Fraction | None = None
) -> OutputContainer:
    """With no target, it writes to stdout."""
    if muxer == "yuv4mpegpipe":
        file = (
            target
            if isinstance(target, BytesIO)
            else FileIO(target or 1, "w", closefd=bool(target))
        )
        return av.open(
            AspectWriter(file, aspect), "w", muxer, container_options={"strict": "unofficial"}
        )
    tags = source.container.metadata if source.container else {}
    tags = {key: value for key, value in tags.items() if key.lower() not in _BRAND_TAGS}
    options = {"strict": "unofficial"}  # for spherical video in MP4
    if muxer in ("mp4", "mov"):
        scale = source.time_base.denominator
        scale *= -(-1000 // scale)  # fine enough for the other streams' start times too
        options |= {"video_track_timescale": str(scale), "movie_timescale": str(min(scale, 90_000))}
        if {key.lower() for key in tags} - _MP4_TAGS:
            options["movflags"] = "use_metadata_tags"
    elif muxer in ("matroska", "webm"):
        options["avoid_negative_ts"] = "disabled"  # else audio's lead-in would delay the video
    place = local_url(target) if isinstance(target, Path) else target
    output = av.open(
        place, "w", muxer, container_options=options, metadata_errors="surrogateescape"
    )
    output.metadata.update(tags)
    return output


@dataclass(frozen=True)
class VideoPlan:
    encoding: Encoding
    first: av.VideoFrame  # as the encoder will get it
    aspect: Fraction | None
    inherit: bool  # take the input stream's parameters, for those that PyAV cannot set


def can_inherit(source: Source, encoding: Encoding) -> bool:
    if source.stream is None or any(side_data(source.first, kind) for kind in DYNAMIC_HDR):
        return False
    try:
        return av.Codec(source.stream.codec_context.name, "w").name == encoding.encoder
    except ValueError:
        return False


class VideoTrack:
    def __init__(self, output: OutputContainer, source: Source, plan: VideoPlan) -> None:
        os.environ.setdefault("SVT_LOG", "0")  # it prints a banner otherwise
        encoding, first = plan.encoding, plan.first
        options = dict(encoding.options)
        stream: Any
        if plan.inherit and source.stream:
            stream = output.add_stream_from_template(source.stream, opaque=False)
            stream.codec_context.extradata, stream.codec_context.level = None, _UNKNOWN_LEVEL
            stream.codec_context.reorder_depth = 0
            separate = av.format.Flags.global_header in av.format.Flags(output.format.flags)
            stream.codec_context.flags = Flags.global_header if separate else 0
            if encoding.encoder == "libx264":
                options["profile"] = "high444"  # a ceiling; the input's own might be too low
        else:
            stream = output.add_stream(encoding.encoder, source.rate)
            if first.format.name.startswith("yuv420") and source.stream:
                options["chroma_sample_location"] = (
                    "center" if source.stream.name == "mjpeg" else "left"
                )
        self._fixed_rate = (
            output.format.name in FIXED_RATE_MUXERS or encoding.encoder in _FIXED_RATE_ENCODERS
        )
        context = stream.codec_context
        context.width, context.height, context.pix_fmt = (
            first.width,
            first.height,
            encoding.pixel_format,
        )
        context.framerate, context.bit_rate, context.thread_type = source.rate, 0, "AUTO"
        stream.time_base = context.time_base = (
            1 / source.rate if self._fixed_rate else source.time_base
        )
        for tag in ("colorspace", "color_range", "color_primaries", "color_trc"):
            setattr(context, tag, getattr(first, tag))
        if plan.aspect:
            context.sample_aspect_ratio = plan.aspect
        if source.stream:
            copy_labels(source.stream, stream, same_bytes=False)
            context.field_order = source.stream.codec_context.field_order
        if first.interlaced_frame and encoding.encoder != "ffv1":
            context.flags |= Flags.interlaced_dct | Flags.interlaced_me
        if output.format.name == "avi":
            context.max_b_frames = 0  # AVI cannot say when a reordered frame is shown
        if encoding.encoder == "libx265" and output.format.name in ("mp4", "mov"):
            context.codec_tag = "hvc1"  # Apple's players take no other
        if encoding.pixel_format.startswith("yuva") and encoding.encoder.startswith("libvpx"):
            stream.metadata["alpha_mode"] = "1"
        stream.set_display_matrix(display_matrix(first))
        context.options = options
        context.open()
        self._stream, self._format = stream, encoding.pixel_format
        self._durations: dict[int, int] = {}
        self._last_pts: int | None = None
        self._count = 0

    def encode(self, frame: av.VideoFrame | None) -> list[av.Packet]:
        """None drains the encoder."""
        if frame is not None:
            frame = converted(frame, self._format)
            frame.pict_type = PictureType.NONE  # or the input's frame types would be forced
            assert frame.pts is not None and frame.time_base
            if self._fixed_rate:
                tick = self._stream.codec_context.time_base
                pts = round(frame.pts * frame.time_base / tick)
                least = pts if self._last_pts is None else self._last_pts + 1
                frame.pts, frame.time_base, frame.duration = max(pts, least), tick, 1
            self._last_pts, self._count = frame.pts, self._count + 1
            self._durations[frame.pts] = frame.duration
        packets: list[av.Packet] = self._stream.encode(frame)
        for packet in packets:
            packet.duration = self._durations.pop(packet.pts or 0, packet.duration)
            if frame is None and self._count <= 2:  # for so short a clip, x265's are garbage
                packet.dts = packet.pts
        return packets
