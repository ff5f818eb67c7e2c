"""Writing frames as images."""

import os
import re
import secrets
import shutil
from pathlib import Path
from typing import Any

import av
from av.sidedata.sidedata import Type

from mtu_runtime import MtuError
from mtu_runtime.internal.messages import listed
from mtu_runtime.internal.system import sync

from .._metadata import image_headers as headers
from .._metadata.changes import late_losses
from .._metadata.picture_notes import lost_notes, never_kept, notes_of
from .._metadata.side_data import EXIF, without_unfit_profile
from .._metadata.tiff_files import tiff_with, write_pages
from .._pixels.float_frames import has_highlights, is_float
from .._pixels.pixel_formats import converted, float_format, layout_of, losses_between
from .._read.image_files import EXR_MARK
from .._read.image_source import decode_image
from .._read.libav import frame_side_data
from .._read.source import Source
from .arranging import Arranger
from .encoders import Quality
from .output import Encoded, loss_notice
from .tracks import chapters_of, left_out, side_streams
from .video_encoder import CLIPPED

TIFF_SUFFIXES = (".tif", ".tiff")
_ENCODERS = {".png": "png", ".jpg": "mjpeg", ".jpeg": "mjpeg", ".dpx": "dpx", ".exr": "exr"}
_ENCODERS |= dict.fromkeys(TIFF_SUFFIXES, "tiff")
_EXIF_DATE = re.compile(rb"\d{4}:\d\d:\d\d")


class ImageOutput:
    keeps_sizes, signature, continues_format_1 = True, "", True

    def __init__(self, source: Source, suffix: str, quality: Quality, *, compare: bool) -> None:
        self._source, self._suffix, self._compare = source, suffix, compare
        if suffix not in _ENCODERS:
            raise MtuError(
                f"Cannot write {suffix} images. Name .png, .tif, .jpg, .dpx or .exr files."
            )
        self._codec = _ENCODERS[self._suffix]
        if for_video := quality.given():
            raise MtuError(
                f"The output is images. Leave out what is for video: {listed(for_video)}."
            )
        if self._codec == "mjpeg" and quality.lossless:
            raise MtuError("JPEG is not lossless. Write .png files, or leave out --lossless.")
        self._format = quality.pixel_format or self._usual_format()
        formats = [form.name for form in av.Codec(self._codec, "w").video_formats or ()]
        if self._format not in formats:
            raise MtuError(
                f"{self._suffix} files cannot be {self._format}. Give --pix-fmt one of "
                f"{', '.join(formats)}."
            )
        lost = losses_between(layout_of(source.first.format.name), layout_of(self._format))
        losses = list(lost.values())
        if losses and quality.lossless:
            raise MtuError(f"--lossless would lose {' and '.join(losses)}. Leave out --pix-fmt.")
        self._losses = [] if quality.pixel_format else losses

    def announce(self) -> list[str]:
        source, first, stream = self._source, self._source.first, self._source.stream
        content = self.encoded(first, first)
        written = decode_image(content, Path(self._suffix))
        losses = self._losses + lost_notes(notes_of(stream, first), notes_of(None, written))
        given, kept = (frame_side_data(frame, EXIF) or b"" for frame in (first, written))
        # A TIFF file's own tags count as Exif, so a date tells whether the camera's are there.
        if (given and not kept) or any(date not in content for date in _EXIF_DATE.findall(given)):
            losses.append("the Exif data")
        losses += headers.lost_from(source.original_of(first)[0], content)
        if chapters_of(source.demuxer, None):
            losses.append("the chapters")
        others = side_streams(source.demuxer) if source.demuxer else []
        notices = left_out(others, "images hold only the picture")
        return notices + loss_notice(losses + never_kept(stream, first))

    def encoder(self, folder: Path, threads: int | None) -> "_ImageEncoder":
        return _ImageEncoder(self, folder)

    def warnings_for(self, frame: av.VideoFrame) -> list[str]:
        """What this frame loses that `announce` could not foresee."""
        warnings = late_losses(self._source.first, frame)
        if not is_float(self._format) and has_highlights(frame):
            warnings.append(CLIPPED)
        if frame_side_data(frame, Type.A53_CC):
            warnings.append("The output loses the closed captions, which images cannot carry.")
        return warnings

    def join(self, encoded: Encoded, path: Path) -> list[str]:
        path.mkdir()
        for index, time in enumerate(encoded.times):
            image, name = encoded.folder / str(time), path / str(index)
            try:
                os.link(image, name)
            except OSError:  # Not every file system has links.
                shutil.copyfile(image, name)
        return []

    def encoded(self, before: av.VideoFrame | None, after: av.VideoFrame) -> bytes:
        # Each image may have an orientation of its own.
        arranger = Arranger(after, compare=self._compare)
        frame = without_unfit_profile(converted(arranger.arrange(before, after), self._format))
        original, page = self._source.original_of(after)
        context: Any = av.CodecContext.create(self._codec, "w")
        context.width, context.height, context.pix_fmt = frame.width, frame.height, self._format
        if aspect := self._source.aspect_of(after):
            context.sample_aspect_ratio = 1 / aspect if arranger.swaps_sides else aspect
        is_exr = original.startswith(EXR_MARK)
        if self._codec == "mjpeg":
            context.options = {"qmin": "1", "qmax": "1"}
        elif self._codec == "exr":
            depth = "half" if is_exr and headers.exr_is_half(bytes(original)) else "float"
            context.options = {"compression": "zip16", "format": depth}
        content = b"".join(map(bytes, context.encode(frame) + context.encode(None)))
        if self._codec == "dpx":
            return headers.dpx_with_header(content, original)
        if self._codec == "exr":
            return headers.exr_with_attributes(content, bytes(original)) if is_exr else content
        dpi = headers.resolution_of(original, page)
        dpi = (dpi[1], dpi[0]) if dpi and arranger.swaps_sides else dpi
        if self._codec == "tiff":
            return tiff_with(content, original, page, dpi, frame_side_data(frame, Type.ICC_PROFILE))
        if self._codec == "png":
            return headers.png_with(content, original, dpi)
        return headers.jpeg_with(content, original, dpi, frame_side_data(frame, EXIF))

    def _usual_format(self) -> str:
        layout = layout_of(self._source.first.format.name)
        if self._codec == "mjpeg":
            return "yuvj444p"
        if self._codec == "exr":
            return float_format(layout)
        order = "le" if self._codec == "tiff" else "be"
        if self._codec == "dpx":
            original, _ = self._source.original_of(self._source.first)
            order = "le" if original.startswith(headers.LITTLE_ENDIAN_DPX) else "be"
            if layout.bits in (10, 12) and layout.family != "gray" and not layout.alpha:
                return f"gbrp{layout.bits}{order}"
        kinds = ("gray", "gray16") if layout.family == "gray" else ("rgb24", "rgb48")
        kinds = ("rgba", "rgba64") if layout.alpha else kinds
        return kinds[1] + order if layout.bits > 8 else kinds[0]


class _ImageEncoder:
    """Each image is a file named for its time, so that the join need not copy it."""

    def __init__(self, output: ImageOutput, folder: Path) -> None:
        self._output, self._folder = output, folder
        self.warnings: set[str] = set()

    def encode(self, before: av.VideoFrame | None, after: av.VideoFrame) -> list[av.Packet]:
        receipt = av.Packet()
        receipt.pts, receipt.duration = after.pts, after.duration
        self.warnings.update(self._output.warnings_for(after))
        draft = self._folder / f"{secrets.token_hex(6)}.tmp"  # Two workers may share a frame.
        draft.write_bytes(self._output.encoded(before, after))
        sync(draft)
        draft.replace(self._folder / str(receipt.pts))
        return [receipt]

    def finish(self) -> list[av.Packet]:
        return []

    def close(self) -> None:
        pass


def stacked(folder: Path) -> Path:
    """Make one file in the folder, whose pages are its TIFF images 0, 1, 2 and so on."""
    pages, stack = sorted(folder.iterdir(), key=lambda page: int(page.name)), folder / "stack"
    with stack.open("wb") as file:
        write_pages(file, (page.read_bytes() for page in pages))
    return stack
