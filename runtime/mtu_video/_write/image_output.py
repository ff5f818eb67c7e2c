"""Frames as images."""

import os
import re
import secrets
import shutil
from pathlib import Path
from typing import Any

import av
from av.sidedata.sidedata import Type

from mtu_runtime import MtuError
from mtu_runtime.internal.system import sync

from .._metadata import image_headers as headers
from .._metadata.picture_notes import lost_notes, never_kept, notes_of
from .._metadata.side_data import EXIF, without_unfit_profile
from .._pixels.float_frames import has_highlights, is_float
from .._pixels.pixel_formats import converted, float_format, layout_of
from .._read.image_source import ImageSource, decode_image
from .._read.libav import frame_side_data
from .._read.source import Source
from .._read.video_source import VideoSource
from .arranging import Arranger
from .encoders import Quality
from .output import Encoded, loss_notice
from .tracks import left_out, side_streams
from .video_encoder import CLIPPED
from .video_settings import video_of

_ENCODERS = {".png": "png", ".jpg": "mjpeg", ".jpeg": "mjpeg", ".tif": "tiff", ".tiff": "tiff"}
_ENCODERS |= {".dpx": "dpx", ".exr": "exr"}
_EXIF_DATE = re.compile(rb"\d{4}:\d\d:\d\d")


class ImageOutput:
    def __init__(self, source: Source, suffix: str, quality: Quality, *, compare: bool) -> None:
        self._source, self._suffix, self._compare = source, suffix, compare
        if suffix not in _ENCODERS:
            raise MtuError(
                f"Cannot write {suffix} images. Name .png, .tif, .jpg, .dpx or .exr files."
            )
        self._codec = _ENCODERS[self._suffix]
        if quality.codec or quality.crf is not None or quality.preset:
            raise MtuError("--codec, --crf and --preset are for video. Leave them out for images.")
        if self._codec == "mjpeg" and quality.lossless:
            raise MtuError("JPEG is not lossless. Write .png files, or leave out --lossless.")
        self._format = quality.pixel_format or self._usual_format()
        formats = [form.name for form in av.Codec(self._codec, "w").video_formats or ()]
        if self._format not in formats:
            raise MtuError(
                f"{self._suffix} files cannot be {self._format}. Give --pix-fmt one of "
                f"{', '.join(formats)}."
            )
        given, kept = layout_of(source.first.format.name), layout_of(self._format)
        losses = ["the alpha channel"] * (given.alpha > kept.alpha)
        losses += [f"the depth beyond {kept.bits} bits"] * (given.bits > kept.bits)
        if losses and quality.lossless:
            raise MtuError(f"--lossless would lose {' and '.join(losses)}. Leave out --pix-fmt.")
        self._losses = [] if quality.pixel_format else losses

    def announce(self) -> list[str]:
        source, first, stream = self._source, self._source.first, video_of(self._source)
        written = decode_image(self.encoded(first, first), Path(self._suffix))
        losses = self._losses + lost_notes(notes_of(stream, first), notes_of(None, written))
        given, kept = (frame_side_data(frame, EXIF) or b"" for frame in (first, written))
        # A TIFF file's own tags count as Exif, so a date tells whether the camera's are there.
        if (given and not kept) or any(date not in kept for date in _EXIF_DATE.findall(given)):
            losses.append("the Exif data")
        notices = []
        if isinstance(source, VideoSource):
            notices = left_out(side_streams(source.demuxer), "images hold only the picture")
        elif (suffix := source.files[0].suffix.lower()) in (".dpx", ".exr"):
            losses += [f"the {suffix[1:].upper()} header"] * (suffix != self._suffix)
            losses += headers.exr_losses(self._original(first, suffix)) if suffix == ".exr" else []
        return notices + loss_notice(losses + never_kept(stream, first))

    def encoder(self, folder: Path, threads: int | None) -> "_ImageEncoder":
        return _ImageEncoder(self, folder, clips=not is_float(self._format))

    def join(self, encoded: Encoded, path: Path) -> list[str]:
        path.mkdir()
        for index, time in enumerate(encoded.times):
            image, name = encoded.folder / str(time), path / str(index)
            try:
                os.link(image, name)
            except OSError:  # not every file system has links
                shutil.copyfile(image, name)
        return []

    def encoded(self, before: av.VideoFrame | None, after: av.VideoFrame) -> bytes:
        # Each image may have an orientation of its own.
        arranger = Arranger(after, compare=self._compare)
        frame = without_unfit_profile(converted(arranger.arrange(before, after), self._format))
        original = self._original(after, self._suffix) if self._codec in ("dpx", "exr") else b""
        context: Any = av.CodecContext.create(self._codec, "w")
        context.width, context.height, context.pix_fmt = frame.width, frame.height, self._format
        if aspect := self._source.aspect:
            context.sample_aspect_ratio = 1 / aspect if arranger.swaps_sides else aspect
        if self._codec == "mjpeg":
            context.options = {"qmin": "1", "qmax": "1"}
        elif self._codec == "exr":
            depth = "half" if original and headers.exr_is_half(original) else "float"
            context.options = {"compression": "zip16", "format": depth}
        content = b"".join(map(bytes, context.encode(frame) + context.encode(None)))
        if self._codec == "tiff" and (profile := frame_side_data(frame, Type.ICC_PROFILE)):
            return headers.tiff_with_profile(content, profile)
        if self._codec == "mjpeg" and (exif := frame_side_data(frame, EXIF)):
            return headers.jpeg_with_exif(content, exif)
        if original and self._codec == "dpx":
            return headers.dpx_with_header(content, original)
        return headers.exr_with_attributes(content, original) if original else content

    def _original(self, frame: av.VideoFrame, suffix: str) -> bytes:
        """The file that the frame came from, if it is of that kind."""
        source = self._source
        path = source.chosen[frame.pts or 0] if isinstance(source, ImageSource) else None
        return path.read_bytes() if path and path.suffix.lower() == suffix else b""

    def _usual_format(self) -> str:
        layout = layout_of(self._source.first.format.name)
        if self._codec == "mjpeg":
            return "yuvj444p"
        if self._codec == "exr":
            return float_format(layout)
        order = "le" if self._codec == "tiff" else "be"
        if self._codec == "dpx":
            original = self._original(self._source.first, ".dpx")
            order = "le" if original and not headers.is_big_endian_dpx(original) else "be"
            if layout.bits in (10, 12) and layout.family != "gray" and not layout.alpha:
                return f"gbrp{layout.bits}{order}"
        kinds = ("gray", "gray16") if layout.family == "gray" else ("rgb24", "rgb48")
        kinds = ("rgba", "rgba64") if layout.alpha else kinds
        return kinds[1] + order if layout.bits > 8 else kinds[0]


class _ImageEncoder:
    """Each image is a file named for its time, so that the join need not copy it."""

    def __init__(self, output: ImageOutput, folder: Path, *, clips: bool) -> None:
        self._output, self._folder, self._clips = output, folder, clips
        self.warnings: set[str] = set()

    def encode(self, before: av.VideoFrame | None, after: av.VideoFrame) -> list[av.Packet]:
        receipt = av.Packet()
        receipt.pts, receipt.duration = after.pts, after.duration
        if self._clips and has_highlights(after):
            self.warnings.add(CLIPPED)
        draft = self._folder / f"{secrets.token_hex(6)}.tmp"  # two workers may share a frame
        draft.write_bytes(self._output.encoded(before, after))
        sync(draft)
        draft.replace(self._folder / str(receipt.pts))
        return [receipt]

    def finish(self) -> list[av.Packet]:
        return []
