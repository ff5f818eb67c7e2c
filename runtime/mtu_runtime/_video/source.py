"""What every input gives the pipeline: frames of one size and format, with rising timestamps."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import av
from av.container import InputContainer

from .._errors import MtuError
from .._frames import check_size
from .pixel_formats import converted, working_format

Item = av.VideoFrame | av.Packet  # a frame to restore, or a packet of another stream


@dataclass(frozen=True)
class Excerpt:
    """Seconds from the start of the input."""

    start: Fraction = Fraction(0)
    duration: Fraction | None = None

    @property
    def end(self) -> Fraction | float:
        return float("inf") if self.duration is None else self.start + self.duration


class Source(ABC):
    name: str
    files: list[Path]  # which no output may replace
    rate: Fraction
    time_base: Fraction
    frame_count_hint: int | None = None
    first: av.VideoFrame
    # For video files only.
    container: InputContainer | None = None
    stream: av.VideoStream | None = None
    shift = Fraction(0)  # seconds taken off every timestamp

    def __init__(self, excerpt: Excerpt) -> None:
        self.excerpt = excerpt
        self.warnings: list[str] = []
        items = self._checked(self._read())
        early: list[Item] = []
        for item in items:
            early.append(item)
            if isinstance(item, av.VideoFrame):
                self.first = item
                break
        else:
            if excerpt != Excerpt():
                raise MtuError(
                    f"'{self.name}' has no frame in that excerpt. Check --start and --duration."
                )
            raise MtuError(f"No frame of '{self.name}' decodes. Check that it is whole and plays.")
        self.items: Iterator[Item] = itertools.chain(early, items)

    @property
    def aspect(self) -> Fraction | None:
        """Of one pixel."""
        return self.stream.sample_aspect_ratio if self.stream else None

    @abstractmethod
    def _read(self) -> Iterator[Item]: ...

    def _frame_name(self, index: int) -> str:
        return f"frame {index + 1} of '{self.name}'"

    def _checked(self, items: Iterator[Item]) -> Iterator[Item]:
        size, form, count = (0, 0), "", 0
        for item in items:
            if isinstance(item, av.VideoFrame):
                if not count:
                    check_size(item.width, item.height)
                    size, form = (item.width, item.height), working_format(item)
                if (item.width, item.height) != size:
                    raise MtuError(
                        f"The size changes from {size[0]}x{size[1]} to {item.width}x{item.height} "
                        "at "
                        f"{self._frame_name(count)}. Split the input there, or scale it to one "
                        "size."
                    )
                count += 1
                item = converted(item, form)
            yield item
