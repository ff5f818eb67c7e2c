"""Turning frames into packets, apart from any container."""

import os
import re
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from fractions import Fraction
from typing import Any

import av
from av.codec.context import Flags
from av.sidedata.sidedata import Type
from av.video.frame import PictureType

from mtu_runtime import MtuError
from mtu_runtime.internal.messages import listed
from mtu_runtime.internal.system import keeping_priority

from .._metadata.captions import CaptionQueue
from .._metadata.changes import change_warning, colour_changes, side_data_changes
from .._pixels.float_frames import has_highlights
from .._pixels.pixel_formats import in_colours_of
from .._read.libav import EncoderHeader, frame_side_data, set_frame_side_data
from .nvenc import diagnosis, is_nvenc, lacks_feature
from .video_settings import BOTTOM_FIRST, Y4M, VideoSettings

FIXED_RATE_MUXERS = ("avi", Y4M)
CLIPPED = "The output loses the values above 1, which are clipped to white. EXR files keep them."
_UNEVEN = (
    "Y4M holds no timestamps, so the input's uneven frames are shown at one rate, and will drift "
    "from its sound. An .mkv file keeps their times."
)
_FIXED_RATE_ENCODERS = ("mpeg1video", "mpeg2video", "mpeg4")
_COLOUR_TAGS = ("colorspace", "color_range", "color_primaries", "color_trc")
# FFmpeg only logs an entry of x264-params and its like that the library rejects.
_REJECTED_ENTRY = re.compile(r"Error parsing option|Unknown option|Invalid value for")
_KEYFRAME_SECONDS = 2  # A viewer can join a stream only at a keyframe.
_log_lock = threading.Lock()


class Refusal(MtuError):
    """The encoder or the muxer does not take these settings."""

    may_take_another_form = False


class VideoEncoder:
    """Its packets have the times of their frames. Any two with one `settings` can be joined."""

    def __init__(self, settings: VideoSettings, threads: int | None = None) -> None:
        os.environ.setdefault("SVT_LOG", "0")  # SVT-AV1 prints a banner otherwise.
        self.warnings: set[str] = set()
        self._settings, self._threads = settings, threads
        self._counts_frames = (
            settings.muxer in FIXED_RATE_MUXERS or settings.encoding.encoder in _FIXED_RATE_ENCODERS
        )
        self._times: dict[int, tuple[int, int]] = {}
        self._count = 0
        self._began: int | None = None
        self._keyframe_due = Fraction(0)
        self._captions = CaptionQueue()
        self._context: Any = self._opened(settings.first, settings.aspect)
        self.header = EncoderHeader(self._context)

    def encode(self, before: av.VideoFrame | None, after: av.VideoFrame) -> list[av.Packet]:
        settings, source = self._settings, self._settings.source
        self._note_losses(after)
        if not self._keeps_size_of(after):
            before, after = before and source.fitted(before), source.fitted(after)
            self.warnings.update(source.warnings)
        aspect = settings.aspect_of(after)
        if not settings.repeats_headers:
            self.warnings.update(colour_changes(source.first, after))
            if not are_alike(aspect, settings.aspect):
                self.warnings.add(change_warning("pixel aspect ratio"))
        frame = settings.arranger.arrange(before, after) if settings.arranger else after
        frame = settings.for_encoder(frame)
        if not settings.repeats_headers:
            frame, aspect = in_colours_of(frame, settings.first), settings.aspect
        packets = []
        if self._form_of(frame) != self._form or not are_alike(aspect, self._aspect):
            packets = self._drained()
            self._context = self._opened(frame, aspect)
        if settings.camcorder_data and after.pts == source.first.pts:
            set_frame_side_data(frame, Type.SEI_UNREGISTERED, settings.camcorder_data)
        self._captions.fit(frame)
        return packets + self.encode_prepared(frame)

    def encode_prepared(self, frame: av.VideoFrame) -> list[av.Packet]:
        assert frame.pts is not None
        timing = frame.pts, frame.duration
        frame.pict_type = PictureType.NONE  # The input's frame types would be forced otherwise.
        quality, shown = self._settings.quality, frame.pts * self._settings.source.time_base
        # The encoder counts frames, and those lie far apart when many are dropped.
        if quality.is_streamed and shown >= self._keyframe_due:
            self._keyframe_due = shown + _KEYFRAME_SECONDS
            if "g" not in dict(quality.encoder_options):
                frame.pict_type = PictureType.I
        if self._counts_frames:
            frame.pts, frame.duration, frame.time_base = self._count, 1, self._context.time_base
        self._times[frame.pts] = timing
        self._count += 1
        return self._timed(self._context.encode(frame))

    def finish(self) -> list[av.Packet]:
        if self._captions.waiting:
            self.warnings.add("The output loses some closed captions, for which it had no room.")
        return self._drained()

    def close(self) -> None:
        """Free the encoder at once. On a GPU it holds a context, and one of only a few sessions."""
        self._context = None

    def _drained(self) -> list[av.Packet]:
        try:
            return self._timed(self._context.encode(None))
        finally:
            self.close()

    def _opened(self, like: av.VideoFrame, aspect: Fraction | None) -> Any:
        settings, encoding = self._settings, self._settings.encoding
        context: Any = av.CodecContext.create(encoding.encoder, "w")
        context.width, context.height = like.width, like.height
        context.pix_fmt, context.bit_rate = encoding.pixel_format, 0
        context.thread_type, context.thread_count = "AUTO", self._threads or 0
        context.framerate = settings.rate
        context.time_base = 1 / settings.rate if self._counts_frames else settings.source.time_base
        for tag in _COLOUR_TAGS:
            setattr(
                context, tag, getattr(like if settings.repeats_headers else settings.first, tag)
            )
        if aspect:
            context.sample_aspect_ratio = aspect
        options = {"chroma_sample_location": str(settings.chroma_location)} | encoding.options
        if is_nvenc(encoding.encoder):
            options.setdefault("gpu", str(settings.gpu))
        context.field_order = order = settings.field_order_of(settings.first)
        if settings.first.interlaced_frame and encoding.codes_fields and encoding.encoder != "ffv1":
            context.flags |= Flags.interlaced_dct | Flags.interlaced_me
            if encoding.encoder == "libx264" and order in BOTTOM_FIRST:
                options["x264-params"] = ":".join(filter(None, [options["x264-params"], "bff=1"]))
        if wants_global_header(settings.muxer):
            context.flags |= Flags.global_header
        if settings.muxer == "avi":
            context.max_b_frames = 0  # AVI cannot say when a reordered frame is shown.
        if encoding.codec == "hevc" and settings.muxer in ("mp4", "mov"):
            context.codec_tag = "hvc1"  # Apple's players take no other tag.
        if settings.quality.is_streamed:  # Frame threads and B-frames each hold frames back.
            context.thread_type, context.max_b_frames = "SLICE", 0
        context.options = options
        needs_log = is_nvenc(encoding.encoder) or settings.quality.encoder_options
        with ExitStack() as stack, keeping_priority():
            log = stack.enter_context(_ffmpeg_log()) if needs_log else []
            try:
                context.open()
                reason = next(filter(_REJECTED_ENTRY.search, _lines(log)), None)
            except (av.FFmpegError, ValueError) as error:
                reason = reason_of(error)
        if not reason and settings.quality.is_streamed and context.has_b_frames:
            reason = "a streamed output cannot have B-frames"
        if reason:
            del context  # The traceback would keep it, and its session, alive.
            raise refusal(settings, reason, _lines(log))
        self._form, self._aspect = self._form_of(like), aspect
        return context

    def _form_of(self, frame: av.VideoFrame) -> tuple[int, ...]:
        """What the output can change only by starting a new encoder."""
        tags = _COLOUR_TAGS if self._settings.repeats_headers else ()
        return frame.width, frame.height, *(getattr(frame, tag) for tag in tags)

    def _keeps_size_of(self, frame: av.VideoFrame) -> bool:
        settings, size = self._settings, (frame.width, frame.height)
        if size == (settings.source.first.width, settings.source.first.height):
            return True
        if settings.arranger and (frame.width % 4 or frame.height % 2):
            return False  # The arranger chose its pixel format for the first size.
        return settings.keeps_sizes and settings.encoding.takes_size(*size)

    def _note_losses(self, frame: av.VideoFrame) -> None:
        settings, source = self._settings, self._settings.source
        if has_highlights(frame):
            self.warnings.add(CLIPPED)
        if "a53cc" not in settings.encoding.options and frame_side_data(frame, Type.A53_CC):
            self.warnings.add(
                f"The output loses the closed captions, which {settings.encoding.encoder} cannot "
                "carry. H.264 and HEVC keep them."
            )
        self.warnings.update(side_data_changes(source.first, frame, is_image=bool(source.images)))
        if settings.muxer == Y4M and frame.pts is not None and not source.is_live:
            self._began = frame.pts if self._began is None else self._began
            if abs((frame.pts - self._began) * source.time_base * settings.rate - self._count) > 2:
                self.warnings.add(_UNEVEN)

    def _timed(self, packets: list[av.Packet]) -> list[av.Packet]:
        for packet in packets:
            time = packet.pts if packet.pts in self._times else min(self._times)
            packet.pts, packet.duration = self._times.pop(time)
            packet.dts, packet.time_base = None, self._settings.source.time_base
        return packets


def refusal(settings: VideoSettings, reason: str, log: list[str]) -> Refusal:
    """The error for settings that cannot be written, with the likeliest remedy."""
    encoder, first = settings.encoding.encoder, settings.first
    suspects = settings.quality.given()
    remedy = f"Check {listed(suspects)}" if suspects else "Choose another --codec"
    if "_" in encoder and not encoder.startswith("prores") and suspects in ([], ["--codec"]):
        remedy = "Check its GPU and driver"
    cause = diagnosis(log) if is_nvenc(encoder) else None
    reason = next((line for line in log if "failed" in line or "Unable" in line), reason)
    cause = cause or f"{reason.rstrip('.')}. {remedy}"
    error = Refusal(
        f"{encoder} cannot write {first.width}x{first.height} {settings.encoding.pixel_format} "
        f"to {settings.muxer}: {cause}."
    )
    error.may_take_another_form = is_nvenc(encoder) and lacks_feature(log)
    return error


def reason_of(error: Exception) -> str:
    return str(getattr(error, "strerror", None) or error)


def wants_global_header(muxer: str) -> bool:
    return av.format.Flags.global_header in av.format.Flags(av.ContainerFormat(muxer, "w").flags)


def are_alike(aspect: Fraction | None, other: Fraction | None) -> bool:
    """Whether two pixel aspect ratios differ by no more than a container's rounding."""
    return abs((aspect or Fraction(1)) / (other or 1) - 1) < Fraction(1, 500)


@contextmanager
def _ffmpeg_log() -> Iterator[list[tuple[int, str, str]]]:
    """Collect FFmpeg's warnings and errors, which PyAV otherwise discards."""
    with _log_lock, av.logging.Capture(local=False) as log:
        level, skips = av.logging.get_level(), av.logging.get_skip_repeated()
        av.logging.set_level(av.logging.WARNING)
        av.logging.set_skip_repeated(False)
        try:
            yield log
        finally:
            av.logging.set_level(level)
            av.logging.set_skip_repeated(skips)


def _lines(log: list[tuple[int, str, str]]) -> list[str]:
    return [message.strip() for _, _, message in log]
