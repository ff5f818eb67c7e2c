"""mtu-run."""

import errno
import json
import re
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Annotated

import av
import numpy as np
import typer
from typer import Argument, Option

from ._console import INTERRUPTED, notice, progress_bar
from ._engine import Session
from ._errors import MtuError
from ._frames import FrameForm
from ._options import (
    Device,
    DeviceOption,
    GpuOption,
    JsonOption,
    NativeOption,
    ThreadsOption,
    open_engine,
)
from ._video.destination import Destination, default_output
from ._video.encoders import Quality
from ._video.opening import PIPE, open_source
from ._video.pipeline import Pipeline
from ._video.source import Excerpt, Source

_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def run(
    files: Annotated[
        list[str],
        Argument(
            metavar="[MODEL] INPUT",
            help="INPUT is a video, a folder or pattern of images, or - for Y4M.",
        ),
    ],
    output: Annotated[
        str | None,
        Option(
            "-o", "--output", help="A video, folder, pattern or -. [default: INPUT.deblurred.EXT]"
        ),
    ] = None,
    device: DeviceOption = Device.auto,
    lossless: Annotated[bool, Option("--lossless", help="Encode with no loss.")] = False,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace an existing output.")] = False,
    codec: Annotated[
        str | None, Option(help="An FFmpeg encoder, such as libx265 or h264_nvenc.")
    ] = None,
    crf: Annotated[float | None, Option(min=0, max=63, help="Quality; lower is better.")] = None,
    preset: Annotated[str | None, Option(help="The encoder's preset.")] = None,
    start: Annotated[str, Option(help="Begin here: seconds, or [HH:]MM:SS.")] = "0",
    duration: Annotated[str | None, Option(help="Stop after this long.")] = None,
    compare: Annotated[
        bool, Option("--compare", help="Write input and output side by side.")
    ] = False,
    scene_cuts: Annotated[bool, Option(help="Restart the state at each cut.")] = True,
    fps: Annotated[str, Option(help="The frame rate of input images.")] = "25",
    gpu: GpuOption = 0,
    threads: ThreadsOption = None,
    native: NativeOption = True,
    as_json: JsonOption = False,
) -> None:
    """Deblur a video. With no MODEL, the shipped two-stack model is used."""
    if len(files) > 2:
        raise MtuError(
            f"Got {len(files)} names, not [MODEL] INPUT. Name the output with -o, and quote a "
            "pattern."
        )
    if lossless and crf is not None:
        raise MtuError("--lossless and --crf contradict each other. Leave one out.")
    model = Path(files[0]) if len(files) == 2 else None
    excerpt = Excerpt(
        _seconds("--start", start), None if duration is None else _seconds("--duration", duration)
    )
    quality = Quality(codec, crf, preset, lossless)
    source = open_source(files[-1], excerpt, _rate(fps))
    name = default_output(source, quality) if output is None else output
    if as_json and name == PIPE:
        raise MtuError(
            "--json and the video cannot share stdout. Leave --json out, or give -o a file."
        )
    destination = Destination(name, source, [model] if model else [], overwrite=overwrite)
    with (
        open_engine(model, device, gpu, threads, native) as engine,
        engine.session(scene_cuts=scene_cuts) as session,
    ):
        session._open(FrameForm(source.first.height, source.first.width, np.dtype(np.uint16)))
        if source.first.interlaced_frame:
            notice("warning: The video is interlaced. Deinterlace it first for a good result.")
        began = time.monotonic()
        name, frames = _restore(source, session, destination, quality, compare=compare)
        seconds = time.monotonic() - began
        notice(
            f"Wrote {frames} frames to '{name}' at {frames / seconds:.2f} frames/s "
            f"({engine._backend.description})."
        )
    if as_json:
        print(
            json.dumps(
                {"output": name, "frames": frames, "seconds": seconds, "warnings": source.warnings}
            )
        )


def _restore(
    source: Source, session: Session, destination: Destination, quality: Quality, *, compare: bool
) -> tuple[str, int]:
    sink = None
    try:
        sink = destination.open(quality, compare=compare)
        pipeline = Pipeline(source, sink, compare=compare)
        with _stopping(pipeline) as signals, progress_bar("frames") as progress:
            total = source.frame_count_hint
            task = progress.add_task("Deblurring", total=total)

            def advance(*, last: bool = False) -> None:
                done = pipeline.written
                known = done if last and not signals else total if total and done < total else None
                progress.update(
                    task, completed=done, total=known or done + 1 if total or last else None
                )

            pipeline.run(session.process, advance)
            advance(last=True)
            sink.finish()
            partial = bool(signals or pipeline.failure)
            name = destination.commit(partial=partial) if pipeline.written else None
    except (OSError, av.FFmpegError) as error:
        remedy = "Free some space" if error.errno in _DISK_FULL else "Check that it can be written"
        if error.errno == errno.EPIPE:
            remedy = "Check the program that reads it"
        raise MtuError(
            f"Cannot write '{destination.name}': {error.strerror}. {remedy}, or choose another -o."
        ) from None
    finally:
        if sink:
            sink.abandon()
        destination.discard()
    for warning in source.warnings:
        notice(f"warning: {warning}")
    kept = f" The {pipeline.written} frames done so far are in '{name}'." if name else ""
    if isinstance(pipeline.failure, MtuError):
        raise MtuError(f"{pipeline.failure}{kept}")
    if pipeline.failure:
        raise pipeline.failure
    if signals or name is None:
        notice(f"Interrupted.{kept}")
        raise typer.Exit(INTERRUPTED)
    return name, pipeline.written


@contextmanager
def _stopping(pipeline: Pipeline) -> Iterator[list[int]]:
    """Ctrl-C and `kill` end the input, so that the output can be closed as a playable file."""
    received: list[int] = []

    def stop(number: int, _: object) -> None:
        received.append(number)
        pipeline.stop.set()

    before = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _seconds(option: str, text: str) -> Fraction:
    if not re.fullmatch(r"([0-9]{1,6}:){0,2}([0-9]{1,9}(\.[0-9]*)?|\.[0-9]+)", text):
        raise MtuError(f"{option} is '{text}'. Give seconds such as 12.5, or a time such as 1:30.")
    return sum(
        (Fraction(part) * 60**i for i, part in enumerate(reversed(text.split(":")))), Fraction(0)
    )


def _rate(text: str) -> Fraction:
    if (
        re.fullmatch(r"[0-9]{1,6}(\.[0-9]{1,3}|/[1-9][0-9]{0,5})?", text)
        and 0 < Fraction(text) <= 1000
    ):
        return Fraction(text)
    raise MtuError(f"--fps is '{text}'. Give a rate up to 1000, such as 25 or 30000/1001.")
