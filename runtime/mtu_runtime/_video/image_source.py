"""Images as the frames of a clip."""

import io
import math
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path

import av

from .._errors import MtuError
from .._frames import check_size
from .pixel_formats import layout_of
from .source import Excerpt, Item, Source


class ImageSource(Source):
    def __init__(self, name: str, files: list[Path], rate: Fraction, excerpt: Excerpt) -> None:
        self.name, self.files = name, files
        self.rate, self.time_base = rate, 1 / rate
        end = math.ceil(min(excerpt.end * rate, len(files)))
        self.chosen = files[math.ceil(excerpt.start * rate) : end]
        self.frame_count_hint = len(self.chosen)
        super().__init__(excerpt)

    def _read(self) -> Iterator[Item]:
        for index, path in enumerate(self.chosen):
            frame = _decode(path)
            now, wanted = (
                layout_of(f.format.name) for f in (frame, self.first if index else frame)
            )
            loses_colour = wanted.family == "gray" != now.family
            if now.bits > wanted.bits or now.alpha > wanted.alpha or loses_colour:
                raise MtuError(
                    f"'{path}' is {frame.format.name}, which holds more than the first image's "
                    f"{self.first.format.name}. Give all the images one format."
                )
            frame.pts, frame.duration, frame.time_base = index, 1, self.time_base
            yield frame

    def _frame_name(self, index: int) -> str:
        return f"'{self.chosen[index]}'"


def _decode(path: Path) -> av.VideoFrame:
    try:
        with av.open(io.BytesIO(path.read_bytes()), "r", metadata_errors="ignore") as image:
            stream = image.streams.video[0]
            if stream.width:
                check_size(stream.width, stream.height)
            return next(image.decode(stream))
    except (av.FFmpegError, IndexError, StopIteration, AttributeError):
        raise MtuError(f"'{path}' is not an image, or is damaged. Replace or remove it.") from None
