"""Judging whether an output that exists is the whole of its input."""

from collections.abc import Iterable
from contextlib import suppress
from fractions import Fraction
from itertools import islice
from pathlib import Path

import av
from av.container import InputContainer

from mtu_runtime import MtuError

from .._read.demuxing import is_cover, open_container
from .._read.errors import ReadError
from .._read.opening import open_source
from .._read.source import Excerpt, Source
from .._write.destination import Destination
from .._write.muxing import MUXERS
from .identity import content_digest

_FIRST_PACKETS = 32  # The frame that is shown first is stored among this many.
_LAST_SECONDS = 2  # A seek to the very end of a transport stream passes its last frames.


def fault_of(destination: Destination, source: Source, *, compare: bool) -> str | None:
    """Why the output is not finished, as the rest of a sentence about it. None if it is.

    Counting frames is exact, but reads both files. So an output whose picture lasts as long as
    the input's is taken as whole, which needs only the two ends of each.
    """
    files = destination.existing()
    try:
        if not all(file.stat().st_size for file in files):
            return "is empty" if len(files) == 1 else "holds an empty image"
        with open_source(str(files[-1]), Excerpt()) as output:
            ratio, pages = _pixels(output) / _pixels(source), len(output.images)
    except ReadError:
        raise
    except MtuError:
        return "does not play"
    if destination.suffix not in MUXERS:
        count = len(files) if destination.is_sequence else pages
    elif round(ratio) != (2 if compare else 1):
        return "has frames of another size than this command gives"
    elif _is_copy(files[0], source):
        return "is a copy of its input"
    elif not source.images and _last_equally_long(files[0], source):
        return None
    else:
        count = _frames_in(files[0])
    wanted = len(source.images) or sum(1 for _ in islice(source.frames(), count + 1))
    if count == wanted:
        return None
    if count > wanted:
        return f"has {count} frames, where this command gives {wanted}"
    return f"has only {count} of its input's frames"


def _pixels(source: Source) -> int:
    return source.first.width * source.first.height


def _is_copy(output: Path, source: Source) -> bool:
    """Y4M holds no tags, so a model that changes nothing does give a copy there."""
    is_same = content_digest(output) == content_digest(source.files[0])
    return is_same and output.suffix.lower() != ".y4m"


def _last_equally_long(output: Path, source: Source) -> bool:
    if not source.can_skip:
        return False
    made, given = _first_to_last_frame(output), _first_to_last_frame(source.files[0])
    return made is not None and given is not None and abs(made - given) < 1 / (2 * source.rate)


def _first_to_last_frame(path: Path) -> Fraction | None:
    """The seconds between them, by the packets themselves, since a cut file keeps its header."""
    with suppress(av.FFmpegError, ValueError, IndexError), open_container(path) as container:
        video = _picture(container)
        assert video.time_base
        first = min(_times(islice(container.demux(video), _FIRST_PACKETS)))
        near_end = max((container.duration or 0) - _LAST_SECONDS * av.time_base, 0)
        container.seek((container.start_time or 0) + near_end)
        return (max(_times(container.demux(video))) - first) * video.time_base
    return None


def _times(packets: Iterable[av.Packet]) -> list[int]:
    stamps = (p.dts if p.pts is None else p.pts for p in packets if _is_whole(p))
    return [stamp for stamp in stamps if stamp is not None]


def _frames_in(path: Path) -> int:
    count = 0
    with suppress(av.FFmpegError), open_container(path) as container:
        for packet in container.demux(_picture(container)):
            count += _is_whole(packet)
    return count


def _is_whole(packet: av.Packet) -> bool:
    return bool(packet.size) and not packet.is_corrupt


def _picture(container: InputContainer) -> av.VideoStream:
    return next(stream for stream in container.streams.video if not is_cover(stream))
