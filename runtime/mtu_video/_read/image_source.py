"""Images, or the pages of one TIFF file, as the frames of a clip."""

import io
import math
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path

import av

from mtu_runtime.internal.sessions import check_size

from .._pixels.float_frames import LINEAR
from .._pixels.pixel_formats import layout_of, losses_between
from .errors import InputError, reading
from .image_files import (
    Bytes,
    holds_more_pictures,
    is_tiff,
    is_whole,
    tiff_pages,
    turn_to_page,
)
from .source import Excerpt, Source

_LARGEST_FILE = 2**31 - 1024  # FFmpeg decodes an image as one packet, which holds this many bytes.
_MOST_PIXELS = 8256**2  # the largest frame that a session takes, with the decoder's padding


class ImageSource(Source):
    is_rereadable = True

    def __init__(
        self, name: str, files: list[Path], rate: Fraction, excerpt: Excerpt, *, deinterlace: bool
    ) -> None:
        self.name, self.files = name, files
        self.rate, self.time_base = rate, 1 / rate
        self._stack, is_unbroken = bytearray(), True
        pages: list[int] = []
        if len(files) == 1 and is_tiff(content := _content_of(files[0])):
            pages, is_unbroken = tiff_pages(content)
            self._stack = bytearray(content) if len(pages) > 1 else self._stack
        each = files * len(pages) if self._stack else files
        chosen = slice(
            math.ceil(excerpt.start * rate), math.ceil(min(excerpt.end * rate, len(each)))
        )
        self.images, self._pages = each[chosen], pages[chosen]
        self.frame_count_hint = len(self.images)
        self._first_format: str | None = None
        super().__init__(excerpt, rate, deinterlace=deinterlace)
        if not is_unbroken:
            self._warn(f"'{name}' is truncated or damaged. The pages that decode were kept.")

    def original_of(self, frame: av.VideoFrame) -> tuple[Bytes, int | None]:
        index = frame.pts or 0
        if self._stack:
            return self._stack, self._pages[index]
        return _content_of(self.images[index]), None

    def last_tick(self) -> int:
        return len(self.images)

    def _read(self, start: int | None, lead: int) -> Iterator[av.VideoFrame]:
        for index in range(max((start or 0) - lead, 0), len(self.images)):
            frame = self._decoded(index)
            name = frame.format.name
            self._first_format = self._first_format or name
            lost = losses_between(layout_of(name), layout_of(self._first_format))
            if lost.keys() - {"chroma"}:
                raise InputError(
                    f"'{self.images[index]}' is {name}, which holds more than the first image's "
                    f"{self._first_format}. Give all the images one format."
                )
            frame.pts, frame.duration, frame.time_base = index, 1, self.time_base
            yield frame

    def _decoded(self, index: int) -> av.VideoFrame:
        path = self.images[index]
        if self._stack:
            return _decode_page(self._stack, self._pages[index], path)
        content = _content_of(path)
        if not is_whole(content):
            raise InputError(f"'{path}' is truncated. Replace or remove it.")
        if holds_more_pictures(content):
            self._warn(
                "Some images hold several pages or frames, and the output has only the first of "
                "each. Give such a file alone to restore them all."
            )
        return decode_image(content, path)


def decode_image(content: bytes, path: Path) -> av.VideoFrame:
    try:
        with av.open(io.BytesIO(content), "r", metadata_errors="ignore") as image:
            stream = image.streams.video[0]
            if stream.width:
                check_size(stream.width, stream.height)
            frame = next(image.decode(stream))
            if stream.name == "exr":
                frame.color_trc = LINEAR
            return frame
    except MemoryError:
        raise
    except (av.FFmpegError, IndexError, StopIteration, AttributeError):
        raise _undecodable(path) from None


def _decode_page(stack: bytearray, start: int, path: Path) -> av.VideoFrame:
    """The packet borrows the stack's memory, so that a page does not cost a copy of the file."""
    turn_to_page(stack, start)
    decoder = av.CodecContext.create("tiff", "r")
    decoder.thread_count, decoder.options = 1, {"max_pixels": str(_MOST_PIXELS)}
    try:
        frame: av.VideoFrame = decoder.decode(av.Packet(stack))[0]
    except MemoryError:
        raise
    except (av.FFmpegError, IndexError):
        raise _undecodable(path) from None
    return frame


def _content_of(path: Path) -> bytes:
    with reading(path):
        if path.stat().st_size > _LARGEST_FILE:
            raise InputError(f"'{path}' is larger than the 2 GB that an image may be. Split it.")
        return path.read_bytes()


def _undecodable(path: Path) -> InputError:
    return InputError(
        f"'{path}' is damaged, or is not an image that FFmpeg decodes. Replace or remove it."
    )
