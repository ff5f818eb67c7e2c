"""What every input gives the pipeline: frames of one pixel format, with rising timestamps."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from fractions import Fraction
from itertools import chain, islice
from pathlib import Path
from types import MappingProxyType
from typing import Self

import av
from av.stream import Stream

from mtu_runtime import MtuError
from mtu_runtime.internal.sessions import check_size

from .._pixels.deinterlacing import deinterlaced
from .._pixels.filtering import filtered
from .._pixels.fitting import fitted
from .._pixels.pixel_formats import converted, layout_of, losses_between, working_format
from .clock import Excerpt as Excerpt
from .demuxing import Demuxer
from .errors import InputError as InputError
from .image_files import Bytes
from .libav import frame_aspect, set_frame_aspect

_INTERLACED = "Deinterlace it with --deinterlace for a good result."


class Source(ABC):
    """An open input. Close it, or use it in a `with` block, once its output is joined."""

    name: str
    files: list[Path]  # No output may replace these.
    is_rereadable: bool  # A pipe is not.
    rate: Fraction
    time_base: Fraction
    first: av.VideoFrame
    frame_count_hint: int | None = None
    aspect: Fraction | None = None  # the shape of one pixel
    takes_rate = True  # whether it has no times of its own, so that --fps applies
    can_skip = True  # whether `frames` can reach a time without decoding all before it
    images: Sequence[Path] = ()  # the file of each frame, if the frames are images
    demuxer: Demuxer | None = None  # the first opening, if the input is a video
    is_live = False  # whether its frames come at their own pace, and may be dropped
    seconds_waited = 0.0  # for live frames to come, which is no time of the decoder's
    # The sound that comes along with the frames, with each track's first packets. A file's is read
    # apart from them.
    sounds: Mapping[Stream, Sequence[av.Packet]] = MappingProxyType({})
    first_packet = b""
    frames_before_excerpt = 0
    pairs_fields = False  # whether it is a raw stream whose frames come as two packets each

    def __init__(self, excerpt: Excerpt, rate: Fraction | None, *, deinterlace: bool) -> None:
        self.excerpt, self.is_deinterlaced = excerpt, deinterlace
        self._ignores_rate = bool(rate) and not self.takes_rate
        self.warnings: list[str] = []
        self._unread: Iterator[av.VideoFrame] | None = iter(())
        with ExitStack() as undo:
            undo.callback(self.close)
            frames = self._read(None, 0)
            stored = next(frames, None)
            if stored is None:
                raise MtuError(self._why_empty())
            check_size(stored.width, stored.height)
            self._format, self._is_interlaced = working_format(stored), stored.interlaced_frame
            self._coded_aspect = frame_aspect(stored)
            self._size = stored.width, stored.height
            frames = self._prepared(chain([stored], frames))
            first = next(frames)
            self.first, self._unread = filtered(first), chain([first], frames)
            undo.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def stream(self) -> av.VideoStream | None:
        return self.demuxer.video if self.demuxer else None

    def notices(self) -> list[str]:
        """What the user should hear about this input before the work starts."""
        notices = []
        if self.is_deinterlaced and not self._is_interlaced:
            notices.append("The input is not marked as interlaced, but is deinterlaced as asked.")
        elif self.is_deinterlaced:
            notices.append("Each two fields become one frame, so the frame rate stays as it is.")
        elif self._is_interlaced:
            notices.append(f"warning: The video is interlaced. {_INTERLACED}")
        if self._ignores_rate:
            notices.append("--fps does not apply: the input has times of its own, which are kept.")
        return notices

    def frames(
        self, start: int | None = None, lead: int = 0, *, keep_sizes: bool = False
    ) -> Iterator[av.VideoFrame]:
        """The frames from the time `start` in ticks, after up to `lead` earlier ones.

        Unless it is to `keep_sizes`, a frame of another size than the first is fitted to that.
        """
        frames, self._unread = self._unread, None
        if frames is None or start is not None:
            # The deinterlacer needs one more frame, as the neighbour of the first that is wanted.
            frames = self._prepared(self._read(start, lead + 1 if self.is_deinterlaced else lead))
            if self.is_deinterlaced and start is not None:
                frames = _with_lead(frames, start, lead)
        for frame in frames:
            yield frame if keep_sizes else self.fitted(frame)

    def clips(
        self, start: int | None, lead: int, *, keep_sizes: bool
    ) -> Iterator[Iterator[av.VideoFrame]]:
        """The same frames, parted wherever the input broke off, as only a live one does."""
        yield self.frames(start, lead, keep_sizes=keep_sizes)

    def drops(self, frame: av.VideoFrame, step_seconds: float) -> bool:
        """Whether the frame is given up, as too late for a model whose steps take that long."""
        return False

    def peek(self, count: int) -> list[av.VideoFrame]:
        """The first frames, which `frames` will still give."""
        if self._unread is None:
            return list(islice(self.frames(), count))
        frames = list(islice(self._unread, count))
        self._unread = chain(frames, self._unread)
        return [frame for frame in frames if (frame.width, frame.height) == self._size]

    def fitted(self, frame: av.VideoFrame) -> av.VideoFrame:
        """The frame at the size of the first, in its own shape."""
        width, height = self._size
        if (frame.width, frame.height) == (width, height):
            return frame
        self._warn(
            "The frame size changes in mid-stream. The frames of other sizes are scaled to fit "
            f"the first one's {width}x{height}."
        )
        squeeze = (self.aspect_of(frame) or Fraction(1)) / (self.aspect or 1)
        frame = fitted(frame, width, height, squeeze)
        set_frame_aspect(frame, self._coded_aspect)
        return frame

    def aspect_of(self, frame: av.VideoFrame) -> Fraction | None:
        """The shape of the frame's pixels. The container's overrules the codec's first one."""
        coded = frame_aspect(frame)
        return self.aspect if coded in (None, self._coded_aspect) else coded

    def original_of(self, frame: av.VideoFrame) -> tuple[Bytes, int | None]:
        """The image file that the frame came from, and where its page starts if it has several."""
        return b"", None

    def close(self) -> None:
        """Let go of the input's files. A second call does nothing."""
        self._unread = None

    @abstractmethod
    def last_tick(self) -> int:
        """About when the last frame is shown."""

    @abstractmethod
    def _read(self, start: int | None, lead: int) -> Iterator[av.VideoFrame]:
        """The frames as `frames` describes them, but as the decoder gives them."""

    def _warn(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)

    def _why_empty(self) -> str:
        if self.excerpt != Excerpt():
            return f"'{self.name}' has no frame in that excerpt. Check --start and --duration."
        return f"No frame of '{self.name}' decodes. Check that it is whole and plays."

    def _prepared(self, frames: Iterator[av.VideoFrame]) -> Iterator[av.VideoFrame]:
        frames = map(self._in_working_format, frames)
        if self.is_deinterlaced:
            # If the first frame is not marked, then the marks cannot be what the user goes by.
            return deinterlaced(frames, marked_only=self._is_interlaced)
        return frames

    def _in_working_format(self, frame: av.VideoFrame) -> av.VideoFrame:
        if (frame.width, frame.height) != self._size:
            check_size(frame.width, frame.height)
        if frame.interlaced_frame and not (self._is_interlaced or self.is_deinterlaced):
            self._warn(f"The video becomes interlaced in mid-stream. {_INTERLACED}")
        name = frame.format.name
        if not frame.format.has_palette and losses_between(
            layout_of(name), layout_of(self._format)
        ):
            self._warn(
                f"The pixel format changes to {name} in mid-stream. Those frames are reduced to "
                f"the first one's {self._format}."
            )
        return converted(frame, self._format)


def _with_lead(frames: Iterator[av.VideoFrame], start: int, lead: int) -> Iterator[av.VideoFrame]:
    """Leave out the first frame if more than `lead` frames come before `start`."""
    head = list(islice(frames, lead + 1))
    has_spare = len(head) > lead and (head[-1].pts or 0) < start
    yield from head[1:] if has_spare else head
    del head
    yield from frames
