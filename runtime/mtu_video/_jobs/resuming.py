"""Deciding whether saved progress belongs to this job, also after an upgrade.

Note [Progress outlives releases]
Neither the release nor PyAV is part of what a job is, and the shipped weights count as one model
whichever they are. But a segment holds packets without their headers, and times in the source's
ticks. So when the software or the encoder has changed, the first saved frames are joined under
today's headers, decoded, and held against the input. Only if that fails is the progress refused.
"""

import tempfile
from contextlib import closing
from dataclasses import replace
from itertools import islice
from pathlib import Path

import av
import numpy as np

from mtu_runtime import MtuError
from mtu_runtime.internal.messages import listed

from .._read.demuxing import is_cover, open_container
from .._read.errors import ReadError
from .._read.source import Source
from .._write.output import Encoded, Output
from .pipeline import BEGINNING, END
from .progress import State, UnusableProgress
from .segments import Segment

INPUT, MODEL, SOFTWARE, IMAGE_NAMES = "the input", "the model", "the software", "the images' names"
# Release 0.1.0 did not note that its model was the shipped one, so that is known by its digest.
_FIRST_SHIPPED_MODEL = "54917a698e05d8416bccd247595df7454750a391c7a446226e1df91ceaee2165"
_FRAMES_TRIED, _THUMBNAIL_SIDE = 8, 8
# Deblurring moves a thumbnail's levels by about 1 in 255, and wrong headers by tens.
_MOST_THUMBNAIL_DIFFERENCE = 12


def refuse_other_job(saved: State, wanted: State) -> None:
    """Raise UnusableProgress, naming what differs, unless the two are one job."""
    if not wanted.job:
        raise UnusableProgress(f"{INPUT} has changed")
    free = {SOFTWARE}
    was_shipped = saved.has_shipped_model or saved.job.get(MODEL) == _FIRST_SHIPPED_MODEL
    if was_shipped and wanted.has_shipped_model:
        free.add(MODEL)
    names = [name for name in wanted.job | saved.job if name not in free]
    if changed := [name for name in names if wanted.job.get(name) != saved.job.get(name)]:
        raise UnusableProgress(f"{listed(changed)} {'have' if changed[1:] else 'has'} changed")


def refuse_unjoinable(
    saved: State, wanted: State, segments: list[Segment], source: Source, output: Output
) -> None:
    """Raise UnusableProgress if the saved frames do not fit what this software reads and writes."""
    segments = [segment for segment in segments if segment.times]
    writer = saved.job.get(SOFTWARE, "another release")
    if not segments or (writer, saved.encoder) == (wanted.job[SOFTWARE], wanted.encoder):
        return
    misfit = UnusableProgress(f"{writer} encoded its frames differently")
    if saved.encoder is None and not output.continues_format_1:
        raise misfit
    first = segments[0]
    start = None if first.start == BEGINNING else first.start
    times = sorted(first.times)[:_FRAMES_TRIED]
    originals = list(islice(source.frames(start, keep_sizes=output.keeps_sizes), len(times)))
    latest = max(segments[-1].times)
    found = [frame.pts for frame in [*originals, *islice(source.frames(latest), 1)]]
    if found != [*times, latest]:
        raise UnusableProgress(f"{writer} timed this input's frames differently")
    if output.signature and not _look_alike(first, originals, source, output):
        raise misfit


def weights_warnings(segments: list[Segment]) -> list[str]:
    """Say from which frame new shipped weights do the work, unless they do none or all of it."""
    reached, done = BEGINNING, 0
    for segment in segments:
        if segment.start != reached:
            break
        reached, done = segment.end, done + len(segment.times)
    total = sum(len(segment.times) for segment in segments)
    if not total or reached == END:
        return []
    later = f", but for {total - done} later frames that were done too" if total > done else ""
    return [
        "The shipped weights have changed since this job began. The finished part is kept, and "
        f"the new weights take over from frame {done + 1}{later}."
    ]


def _look_alike(
    segment: Segment, originals: list[av.VideoFrame], source: Source, output: Output
) -> bool:
    """The originals go through the output too, which turns and arranges them as it did those."""
    beginning = segment.beginning(len(originals))
    folder, until = segment.path.parent, (max(beginning.times) + 1) * source.time_base
    old = list(beginning.packets(source.time_base))
    saved = Encoded(folder, beginning.times, lambda: iter(old), until)
    with closing(output.encoder(folder, 1)) as encoder:
        packets = [packet for frame in originals for packet in encoder.encode(frame, frame)]
        packets += encoder.finish()
    fresh = replace(saved, times=[p.pts or 0 for p in packets], packets=lambda: iter(packets))
    wanted = _thumbnails(fresh, output)
    try:
        found = _thumbnails(saved, output)
    except (OSError, ReadError):
        raise
    except (av.FFmpegError, ValueError, MtuError):
        return False
    return len(found) == len(beginning.times) and all(
        np.abs(one - other).mean() <= _MOST_THUMBNAIL_DIFFERENCE
        for one, other in zip(found, wanted, strict=False)
    )


def _thumbnails(encoded: Encoded, output: Output) -> list[np.ndarray]:
    with tempfile.TemporaryDirectory(dir=encoded.folder) as folder:
        path = Path(folder, "trial")
        output.join(encoded, path)
        with open_container(path) as container:
            video = next(stream for stream in container.streams.video if not is_cover(stream))
            video.codec_context.options = {"err_detect": "+explode"}
            side = _THUMBNAIL_SIDE
            return [
                frame.to_ndarray(width=side, height=side, format="rgb24", interpolation="AREA")
                * 1.0
                for frame in container.decode(video)
                if not frame.is_corrupt
            ]
