"""The options of mtu-run, and the summary that it ends with."""

import importlib
import json
import os
import re
from collections import Counter
from fractions import Fraction
from pathlib import Path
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
    StacksOption,
    StrengthOption,
    ThreadsOption,
    parse_frame_options,
)
from mtu_runtime.internal.messages import notice

from .._jobs.job import Job
from .._jobs.options import AUTO, JobOptions
from .._jobs.report import Report
from .._jobs.restorer import EngineChoice
from .._jobs.runner import LocalRunner, Runner
from .._read.opening import parse_excerpt
from .._write.destination import default_output
from .batch import run_batch
from .inputs import batch_inputs, is_batch, split_model
from .live_options import (
    ContainerOption,
    FormatOption,
    InputOptionOption,
    MaxDelayOption,
    ReconnectOption,
    TimeoutOption,
    parse_live_options,
)
from .media_options import BitrateOption, DeinterlaceOption, EncoderOptionOption, parse_quality
from .previewing import PreviewOption, write_preview
from .running import run_jobs
from .streaming import is_streamed, run_streamed

_MOST_JOBS = 256
_NOT_SHARED = (
    "--jobs and --cluster do not apply to a pipe or a stream, so this process does it all."
)


def run(
    context: typer.Context,
    files: Annotated[
        list[str],
        Argument(
            metavar="[MODEL] INPUT...",
            help="A video, a folder of videos, a folder or pattern of images, a URL, or - for Y4M.",
        ),
    ],
    output: Annotated[
        str | None,
        Option(
            "-o",
            "--output",
            help="A video, folder, pattern, URL or -. [default: INPUT.deblurred.EXT]",
        ),
    ] = None,
    stacks: StacksOption = None,
    preview: PreviewOption = False,
    device: DeviceOption = Device.auto,
    lossless: Annotated[bool, Option("--lossless", help="Encode with no loss.")] = False,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace an existing output.")] = False,
    restart: Annotated[
        bool, Option("--restart", help="Discard an earlier run's progress.")
    ] = False,
    keep_date: Annotated[
        bool, Option("--keep-date", help="Give the output the input's file times.")
    ] = False,
    work_folder: Annotated[
        str | None, Option(metavar="DIR", help="Keep the progress here, and not with the output.")
    ] = None,
    codec: Annotated[
        str | None, Option(help="An FFmpeg encoder, such as libx265 or h264_nvenc.")
    ] = None,
    crf: Annotated[float | None, Option(min=0, max=63, help="Quality; lower is better.")] = None,
    bitrate: BitrateOption = None,
    preset: Annotated[str | None, Option(help="The encoder's preset.")] = None,
    encoder_option: EncoderOptionOption = None,
    pix_fmt: Annotated[
        str | None, Option(help="The output's pixel format, such as yuv420p.")
    ] = None,
    start: Annotated[str, Option(help="Begin here: seconds, or [HH:]MM:SS.")] = "0",
    duration: Annotated[str | None, Option(help="Stop after this long.")] = None,
    compare: Annotated[
        bool, Option("--compare", help="Write input and output side by side.")
    ] = False,
    deinterlace: DeinterlaceOption = False,
    scene_cuts: Annotated[bool, Option(help="Restart the state at each cut.")] = True,
    skip_still: Annotated[
        bool, Option("--skip-still", help="Pass frames in which nothing moves through untouched.")
    ] = False,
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
    input_format: FormatOption = None,
    input_option: InputOptionOption = None,
    container: ContainerOption = None,
    max_delay: MaxDelayOption = None,
    timeout: TimeoutOption = None,
    reconnect: ReconnectOption = None,
    gpu: GpuOption = 0,
    threads: ThreadsOption = None,
    native: NativeOption = True,
    as_json: JsonOption = False,
) -> None:
    """Deblur videos. With no MODEL, a shipped model is used.

    If a run is stopped, the same command goes on where it left off.
    """
    if jobs and cluster is not None:
        raise MtuError("--jobs starts workers, and --cluster uses running ones. Leave one out.")
    model, inputs = split_model(files)
    frame_options = parse_frame_options("1" if scale is None or scale == AUTO else scale, strength)
    options = JobOptions(
        excerpt=parse_excerpt(start, duration),
        rate=None if fps is None else _rate(fps),
        deinterlace=deinterlace,
        quality=parse_quality(
            codec=codec,
            crf=crf,
            preset=preset,
            lossless=lossless,
            pix_fmt=pix_fmt,
            bitrate=bitrate,
            encoder_options=encoder_option,
        ),
        compare=compare,
        scene_cuts=scene_cuts,
        scale=AUTO if scale == AUTO else None if scale is None else frame_options.scale,
        strength=frame_options.strength,
        skip_still=skip_still,
        overwrite=overwrite,
        restart=restart,
        keep_date=keep_date,
        work_folder=None if work_folder is None else _work_folder(work_folder),
    )
    live = parse_live_options(
        inputs,
        output,
        max_delay=max_delay,
        timeout=timeout,
        reconnect=reconnect,
        input_format=input_format,
        input_options=input_option,
        container=container,
    )
    choice = EngineChoice(model, device, gpu, threads, native, stacks)
    if preview:
        write_preview(context, options, choice, is_live=live.has_live_input)
        return
    is_shared = bool(jobs) or cluster is not None

    def open_runner(first: Job) -> Runner:
        if is_shared and first.source.is_rereadable:
            return _open_cluster(choice, jobs, cluster)
        if is_shared:
            notice(_NOT_SHARED)
        return LocalRunner(choice.open(first.source, first.options))

    if is_batch(inputs):
        reports = run_batch(batch_inputs(inputs, output), options, choice, open_runner)
        _report_batch(reports, as_json=as_json)
        return
    if is_streamed(inputs[0], output, live):
        if is_shared:
            notice(_NOT_SHARED)
        report = run_streamed(inputs[0], output, options, live, choice, as_json=as_json)
    else:
        with options.open_source(inputs[0]) as source:
            name = default_output(source, options.quality) if output is None else output
            job = Job(source, name, options, choice, notice)
            never_begun = Report(source.name, name, "interrupted", message="Interrupted.")
            (report,) = run_jobs(iter([job]), choice.file, open_runner, None) or [never_begun]
    _report_one(report, as_json=as_json)


def _open_cluster(choice: EngineChoice, jobs: int | None, address: str | None) -> Runner:
    try:
        from .._workers.cluster import ClusterRunner

        if jobs:
            importlib.import_module("cryptography")  # Dask makes the workers' credentials with it.
    except ModuleNotFoundError as error:
        if error.name not in ("dask", "distributed", "cryptography"):
            raise
        raise MtuError(
            f"Workers need the package {error.name}. Install mtu-deblur with its [cluster] extra."
        ) from None
    return ClusterRunner(choice, jobs, address)


def _report_one(report: Report, *, as_json: bool) -> None:
    # A live run cannot be repeated, so its figures are given however it ended.
    if as_json and (report.status == "done" or (report.live and report.frames)):
        print(json.dumps(report.as_json()))
    if report.status == "failed":
        raise MtuError(report.outcome)
    notice(report.outcome)
    if report.status == "interrupted":
        raise typer.Exit(INTERRUPTED)


def _report_batch(reports: list[Report], *, as_json: bool) -> None:
    if as_json:
        files = [
            {"input": r.input, "status": r.status, **r.as_json(), "message": r.message}
            for r in reports
        ]
        print(json.dumps({"files": files}))
    counts = Counter(report.status for report in reports)
    summary = f"{counts['done']} of {len(reports)} videos done"
    if counts["skipped"]:
        summary += f", {counts['skipped']} skipped as finished or as outputs"
    if failed := ", ".join(f"'{r.input}'" for r in reports if r.status == "failed"):
        summary += f", {counts['failed']} failed: {failed}"
    if counts["interrupted"]:
        notice(f"Interrupted, with {summary}. Run the same command to go on.")
        raise typer.Exit(INTERRUPTED)
    if failed:
        raise MtuError(f"{summary}.")
    notice(f"{summary}.")


def _work_folder(name: str) -> Path:
    folder = Path(name).absolute()
    can_be_made = not os.path.lexists(folder) and folder.parent.is_dir()
    if not name or not (folder.is_dir() or can_be_made):
        raise MtuError(f"--work-folder is '{name}', which is no folder. Make it, or name another.")
    return folder


def _rate(text: str) -> Fraction:
    if (
        re.fullmatch(r"[0-9]{1,6}(\.[0-9]{1,3}|/[1-9][0-9]{0,5})?", text)
        and 0 < Fraction(text) <= 1000
    ):
        return Fraction(text)
    raise MtuError(f"--fps is '{text}'. Give a rate up to 1000, such as 25 or 30000/1001.")
