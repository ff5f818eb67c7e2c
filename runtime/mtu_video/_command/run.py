"""mtu-run."""

import json
import re
from collections import Counter
from fractions import Fraction
from typing import Annotated

import typer
from typer import Argument, Option

from mtu_runtime import MtuError
from mtu_runtime.internal.commands import (
    INTERRUPTED,
    SCALE_HELP,
    Device,
    DeviceOption,
    GpuOption,
    JsonOption,
    NativeOption,
    StrengthOption,
    ThreadsOption,
    notice,
    parse_frame_options,
)

from .._jobs.job import Job, Report
from .._jobs.options import AUTO, JobOptions
from .._jobs.restorer import EngineChoice
from .._jobs.runner import LocalRunner, Runner
from .._read.clock import Excerpt
from .._read.opening import PIPE, open_source
from .._write.destination import default_output
from .._write.encoders import Quality, checked_pixel_format
from .inputs import entries_of, is_batch, split_model
from .piping import pipe_out
from .running import Request, run_batch, run_one

_MOST_JOBS = 256
_FIELDS = ("output", "frames", "seconds", "warnings")
_NOT_SHARED = "--jobs and --cluster do not apply to a pipe, so this process does all the work."


def run(
    files: Annotated[
        list[str],
        Argument(
            metavar="[MODEL] INPUT...",
            help="A video, a folder of videos, a folder or pattern of images, or - for Y4M.",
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
    restart: Annotated[
        bool, Option("--restart", help="Discard an earlier run's progress.")
    ] = False,
    codec: Annotated[
        str | None, Option(help="An FFmpeg encoder, such as libx265 or h264_nvenc.")
    ] = None,
    crf: Annotated[float | None, Option(min=0, max=63, help="Quality; lower is better.")] = None,
    preset: Annotated[str | None, Option(help="The encoder's preset.")] = None,
    pix_fmt: Annotated[
        str | None, Option(help="The output's pixel format, such as yuv420p.")
    ] = None,
    start: Annotated[str, Option(help="Begin here: seconds, or [HH:]MM:SS.")] = "0",
    duration: Annotated[str | None, Option(help="Stop after this long.")] = None,
    compare: Annotated[
        bool, Option("--compare", help="Write input and output side by side.")
    ] = False,
    scene_cuts: Annotated[bool, Option(help="Restart the state at each cut.")] = True,
    fps: Annotated[
        str | None, Option(help="The frame rate of images, or of a raw stream. [default: 25]")
    ] = None,
    scale: Annotated[
        str | None,
        Option(
            metavar="NUMBER|auto", help=f"{SCALE_HELP} auto chooses by the motion. [default: 1]"
        ),
    ] = None,
    strength: StrengthOption = "1",
    jobs: Annotated[
        int | None, Option(min=1, max=_MOST_JOBS, help="Share the work among this many processes.")
    ] = None,
    cluster: Annotated[
        str | None, Option(metavar="ADDRESS", help="Use the workers of this Dask scheduler.")
    ] = None,
    gpu: GpuOption = 0,
    threads: ThreadsOption = None,
    native: NativeOption = True,
    as_json: JsonOption = False,
) -> None:
    """Deblur videos. With no MODEL, the shipped two-stack model is used.

    If a run is stopped, the same command goes on where it left off.
    """
    if lossless and crf is not None:
        raise MtuError("--lossless and --crf contradict each other. Leave one out.")
    if jobs and cluster is not None:
        raise MtuError("--jobs starts workers, and --cluster uses running ones. Leave one out.")
    model, inputs = split_model(files)
    excerpt = Excerpt(
        _seconds("--start", start), None if duration is None else _seconds("--duration", duration)
    )
    pixel_format = None if pix_fmt is None else checked_pixel_format(pix_fmt)
    quality = Quality(codec, crf, preset, lossless, pixel_format)
    frame_options = parse_frame_options("1" if scale is None or scale == AUTO else scale, strength)
    options = JobOptions(
        excerpt,
        None if fps is None else _rate(fps),
        quality,
        compare,
        scene_cuts,
        AUTO if scale == AUTO else None if scale is None else frame_options.scale,
        frame_options.strength,
    )
    choice = EngineChoice(model, device, gpu, threads, native)
    is_shared = bool(jobs) or cluster is not None

    def open_runner(first: Job) -> Runner:
        if is_shared and first.source.is_rereadable:
            return _open_cluster(choice, jobs, cluster)
        if is_shared:
            notice(_NOT_SHARED)
        return LocalRunner(choice.open(first.source, first.options))

    request = Request(options, model, overwrite, restart, open_runner)
    if is_batch(inputs):
        _report_batch(run_batch(request, entries_of(inputs, output)), as_json=as_json)
        return
    source = open_source(inputs[0], excerpt, options.rate)
    name = default_output(source, quality) if output is None else output
    if name != PIPE:
        _report_one(run_one(request, source, name), as_json=as_json)
        return
    if as_json:
        raise MtuError(
            "--json and the video cannot share stdout. Leave --json out, or give -o a file."
        )
    if is_shared:
        notice(_NOT_SHARED)
    _report_one(pipe_out(source, options, choice), as_json=False)


def _open_cluster(choice: EngineChoice, jobs: int | None, address: str | None) -> Runner:
    try:
        from .._workers.cluster import ClusterRunner
    except ModuleNotFoundError as error:
        if error.name not in ("dask", "distributed"):
            raise
        raise MtuError(
            "--jobs and --cluster need Dask. Install mtu-deblur with its [cluster] extra."
        ) from None
    return ClusterRunner(choice, jobs, address)


def _report_one(report: Report, *, as_json: bool) -> None:
    if report.status == "failed":
        raise MtuError(report.outcome)
    notice(report.outcome)
    if report.status == "interrupted":
        raise typer.Exit(INTERRUPTED)
    if as_json:
        print(json.dumps({name: getattr(report, name) for name in _FIELDS}))


def _report_batch(reports: list[Report], *, as_json: bool) -> None:
    if as_json:
        fields = ("input", "status", *_FIELDS, "message")
        print(json.dumps({"files": [{name: getattr(r, name) for name in fields} for r in reports]}))
    counts = Counter(report.status for report in reports)
    summary = f"{counts['done']} of {len(reports)} videos done"
    summary += f", {counts['skipped']} skipped as finished or as outputs" * bool(counts["skipped"])
    if failed := ", ".join(f"'{r.input}'" for r in reports if r.status == "failed"):
        summary += f", {counts['failed']} failed: {failed}"
    if counts["interrupted"]:
        notice(f"Interrupted, with {summary}. Run the same command to go on.")
        raise typer.Exit(INTERRUPTED)
    if failed:
        raise MtuError(f"{summary}.")
    notice(f"{summary}.")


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
