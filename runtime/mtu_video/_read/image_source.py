"""Images as the frames of a clip."""

import io
import math
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path

import av

from mtu_runtime.internal.sessions import check_size

from .._pixels.float_frames import LINEAR
from .._pixels.pixel_formats import layout_of
from .source import Excerpt, InputError, Source


class ImageSource(Source):
    def __init__(self, name: str, files: list[Path], rate: Fraction, excerpt: Excerpt) -> None:
        self.name, self.files = name, files
        self.rate, self.time_base = rate, 1 / rate
        end = math.ceil(min(excerpt.end * rate, len(files)))
        self.chosen = files[math.ceil(excerpt.start * rate) : end]
        self.frame_count_hint = len(self.chosen)
        self._first_format: str | None = None
        super().__init__(excerpt)

    def last_tick(self) -> int:
        return len(self.chosen)

    def _read(self, start: int | None, lead: int) -> Iterator[av.VideoFrame]:
        for index in range(max((start or 0) - lead, 0), len(self.chosen)):
            path = self.chosen[index]
            frame = decode_image(path.read_bytes(), path)
            self._first_format = self._first_format or frame.format.name
            now, wanted = layout_of(frame.format.name), layout_of(self._first_format)
            loses_colour = wanted.family == "gray" != now.family
            if now.bits > wanted.bits or now.alpha > wanted.alpha or loses_colour:
                raise InputError(
                    f"'{path}' is {frame.format.name}, which holds more than the first image's "
                    f"{self._first_format}. Give all the images one format."
                )
            frame.pts, frame.duration, frame.time_base = index, 1, self.time_base
            yield frame

    def _frame_name(self, frame: av.VideoFrame, index: int | None) -> str:
        return f"'{self.chosen[frame.pts or 0]}'"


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
    except (av.FFmpegError, IndexError, StopIteration, AttributeError):
        raise InputError(
            f"'{path}' is not an image that FFmpeg decodes. Replace or remove it."
        ) from None
