"""What every input gives the pipeline: frames of one size and format, with rising timestamps."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from fractions import Fraction
from itertools import chain, islice
from pathlib import Path

import av

from mtu_runtime import MtuError
from mtu_runtime.internal.sessions import check_size

from .._pixels.filtering import filtered
from .._pixels.pixel_formats import converted, working_format
from .clock import Excerpt as Excerpt


class InputError(MtuError):
    """The input itself cannot be taken further, so a second try would end the same way."""


class Source(ABC):
    name: str
    files: list[Path]  # which no output may replace
    rate: Fraction
    time_base: Fraction
    first: av.VideoFrame
    frame_count_hint: int | None = None
    aspect: Fraction | None = None  # of one pixel
    takes_rate = True  # whether it has no times of its own, so that --fps applies

    def __init__(self, excerpt: Excerpt) -> None:
        self.excerpt = excerpt
        self.warnings: list[str] = []
        frames = self._read(None, 0)
        first = next(frames, None)
        if first is None and excerpt != Excerpt():
            raise MtuError(
                f"'{self.name}' has no frame in that excerpt. Check --start and --duration."
            )
        if first is None:
            raise MtuError(f"No frame of '{self.name}' decodes. Check that it is whole and plays.")
        check_size(first.width, first.height)
        self._format = working_format(first)
        self.first = filtered(converted(first, self._format))
        self._unread: Iterator[av.VideoFrame] | None = chain([first], frames)

    @property
    def is_rereadable(self) -> bool:
        return bool(self.files) and self.files[0].is_file()

    def frames(self, start: int | None = None, lead: int = 0) -> Iterator[av.VideoFrame]:
        """The frames from the time `start` in ticks, after up to `lead` earlier ones."""
        unread, self._unread = self._unread, None
        size = self.first.width, self.first.height
        for count, frame in enumerate(
            unread if unread and start is None else self._read(start, lead)
        ):
            if (frame.width, frame.height) != size:
                place = self._frame_name(frame, count if start is None else None)
                raise InputError(
                    f"The size changes from {size[0]}x{size[1]} to {frame.width}x{frame.height} "
                    f"at {place}. Split the input there, or scale it to one size."
                )
            yield converted(frame, self._format)

    def peek(self, count: int) -> list[av.VideoFrame]:
        """The first frames, which `frames` will still give."""
        assert self._unread
        frames = list(islice(self._unread, count))
        self._unread = chain(frames, self._unread)
        alike = [f for f in frames if (f.width, f.height) == (self.first.width, self.first.height)]
        return [converted(frame, self._format) for frame in alike]

    @abstractmethod
    def last_tick(self) -> int:
        """About when the last frame is shown."""

    @abstractmethod
    def _read(self, start: int | None, lead: int) -> Iterator[av.VideoFrame]: ...

    @abstractmethod
    def _frame_name(self, frame: av.VideoFrame, index: int | None) -> str: ...
