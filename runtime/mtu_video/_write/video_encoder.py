"""Frames to packets, apart from any container."""

import os
from typing import Any

import av
from av.codec.context import Flags
from av.sidedata.sidedata import Type
from av.video.frame import PictureType

from mtu_runtime.internal.system import keeping_priority

from .._pixels.float_frames import has_highlights
from .._read.libav import frame_side_data
from .video_settings import BOTTOM_FIRST, VideoSettings

FIXED_RATE_MUXERS = ("avi", "yuv4mpegpipe")
CLIPPED = "The output loses the values above 1, which are clipped to white. EXR files keep them."
_FIXED_RATE_ENCODERS = ("mpeg1video", "mpeg2video", "mpeg4")


class VideoEncoder:
    """Its packets have the times of their frames. Any two with one plan give the same headers."""

    def __init__(self, plan: VideoSettings, threads: int | None = None) -> None:
        os.environ.setdefault("SVT_LOG", "0")  # it prints a banner otherwise
        self.warnings: set[str] = set()
        self._plan, encoding, first, source = plan, plan.encoding, plan.first, plan.source
        self._counts = plan.muxer in FIXED_RATE_MUXERS or encoding.encoder in _FIXED_RATE_ENCODERS
        self._times: dict[int, tuple[int, int]] = {}
        self._count = 0
        context: Any = av.CodecContext.create(encoding.encoder, "w")
        context.width, context.height = first.width, first.height
        context.pix_fmt, context.bit_rate = encoding.pixel_format, 0
        context.thread_type, context.thread_count = "AUTO", threads or 0
        context.framerate = source.rate
        context.time_base = 1 / source.rate if self._counts else source.time_base
        for tag in ("colorspace", "color_range", "color_primaries", "color_trc"):
            setattr(context, tag, getattr(first, tag))
        if plan.aspect:
            context.sample_aspect_ratio = plan.aspect
        options = encoding.options | {"chroma_sample_location": str(plan.chroma_location)}
        context.field_order = order = plan.field_order
        if first.interlaced_frame and encoding.encoder != "ffv1":
            context.flags |= Flags.interlaced_dct | Flags.interlaced_me
            if encoding.encoder == "libx264" and order in BOTTOM_FIRST:
                options["x264-params"] = ":".join(filter(None, [options["x264-params"], "bff=1"]))
        if wants_global_header(plan.muxer):
            context.flags |= Flags.global_header
        if plan.muxer == "avi":
            context.max_b_frames = 0  # AVI cannot say when a reordered frame is shown
        if encoding.encoder == "libx265" and plan.muxer in ("mp4", "mov"):
            context.codec_tag = "hvc1"  # Apple's players take no other
        context.options = options
        with keeping_priority():
            context.open()
        self.context: av.VideoCodecContext = context

    def encode(self, before: av.VideoFrame | None, after: av.VideoFrame) -> list[av.Packet]:
        plan = self._plan
        if has_highlights(after):
            self.warnings.add(CLIPPED)
        if "a53cc" not in plan.encoding.options and frame_side_data(after, Type.A53_CC):
            self.warnings.add(
                f"The output loses the closed captions, which {plan.encoding.encoder} cannot "
                "carry. H.264 and HEVC keep them."
            )
        frame = plan.for_encoder(plan.arranger.arrange(before, after) if plan.arranger else after)
        return self.encode_prepared(frame)

    def encode_prepared(self, frame: av.VideoFrame) -> list[av.Packet]:
        assert frame.pts is not None
        timing = frame.pts, frame.duration
        frame.pict_type = PictureType.NONE  # or the input's frame types would be forced
        if self._counts:
            frame.pts, frame.duration, frame.time_base = self._count, 1, self.context.time_base
        self._times[frame.pts] = timing
        self._count += 1
        return self._timed(self.context.encode(frame))

    def finish(self) -> list[av.Packet]:
        return self._timed(self.context.encode(None))

    def _timed(self, packets: list[av.Packet]) -> list[av.Packet]:
        for packet in packets:
            time = packet.pts if packet.pts in self._times else min(self._times)
            packet.pts, packet.duration = self._times.pop(time)
            packet.dts, packet.time_base = None, self._plan.source.time_base
        return packets


def wants_global_header(muxer: str) -> bool:
    return av.format.Flags.global_header in av.format.Flags(av.ContainerFormat(muxer, "w").flags)
