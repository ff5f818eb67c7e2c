"""A run whose output is written as it is made, with a display of its progress."""

import dataclasses
import time
from contextlib import closing

from mtu_runtime import MtuError
from mtu_runtime.internal.commands import progress_bar
from mtu_runtime.internal.messages import notice
from mtu_runtime.internal.system import stopping

from .._jobs.delivery import NO_DATE
from .._jobs.options import JobOptions
from .._jobs.pipeline import Pipeline, Span
from .._jobs.report import Report, describe_write_failure
from .._jobs.restorer import EngineChoice, keeps_sizes
from .._jobs.scaling import with_scale
from .._live.inlets import Inlet
from .._live.live_source import LiveSource
from .._live.options import LiveOptions
from .._live.outlets import Outlet, Recording, outlet_for
from .._live.streamer import Streamer
from .._read.opening import PIPE
from .._read.source import Source
from .._read.urls import is_url
from .._write.video_output import VideoOutput
from .meter import Meter


def is_streamed(name: str, output: str | None, live: LiveOptions) -> bool:
    """Whether the output is written as it is made, and not joined from a job's segments."""
    if output is None:
        return live.has_live_input or name == PIPE
    return live.has_live_input or output == PIPE or is_url(output)


def run_streamed(
    name: str,
    output: str | None,
    options: JobOptions,
    live: LiveOptions,
    choice: EngineChoice,
    *,
    as_json: bool,
) -> Report:
    if as_json and output in (None, PIPE):
        raise MtuError(
            "--json and the video cannot share stdout. Leave --json out, or give -o a file."
        )
    outlet = outlet_for(PIPE if output is None else output, live)
    if options.restart or options.work_folder:
        notice("--restart and --work-folder do not apply: a streamed output keeps no progress.")
    with _open_source(name, options, live) as source:
        return _stream_out(source, outlet, options, live, choice)


def _open_source(name: str, options: JobOptions, live: LiveOptions) -> Source:
    if not live.has_live_input:
        return options.open_source(name)
    inlet, excerpt = Inlet.of(name, live, options.rate), options.excerpt
    return LiveSource(inlet, live, excerpt, options.rate, notice, deinterlace=options.deinterlace)


def _stream_out(
    source: Source, outlet: Outlet, options: JobOptions, live: LiveOptions, choice: EngineChoice
) -> Report:
    if isinstance(outlet, Recording):
        outlet.claim(source, [choice.model] if choice.model else [], overwrite=options.overwrite)
    # Y4M from a file is the same as in a file.
    sends_at_once = live.has_live_input or outlet.suffix != ".y4m"
    quality = dataclasses.replace(
        options.quality, is_streamed=sends_at_once, needs_sound_header=outlet.needs_sound_header
    )
    output = VideoOutput(source, outlet.suffix, quality, compare=options.compare, gpu=choice.gpu)
    options = with_scale(options, source, notice)
    loaded = choice.open(source, options)
    report = Report(source.name, outlet.name, "failed", usage=loaded.new_usage())
    with loaded.engine, loaded.session(source, options) as session:
        for line in source.notices() + output.announce():
            notice(line)
        began = time.monotonic()
        with (
            stopping() as stop,
            closing(Streamer(source, output, outlet, live, stop, notice)) as streamer,
            progress_bar("frames") as bars,
        ):
            meter = Meter(bars, "Deblurring", source.frame_count_hint)
            if options.keep_date:
                streamer.warn(NO_DATE)
            pipeline = Pipeline(
                source,
                Span(),
                lambda *frames: meter.advance(streamer.write(*frames)),
                compare=options.compare,
                keep_sizes=keeps_sizes(output, loaded),
                stages=report.usage.stages,
            )
            try:
                is_whole = streamer.run(lambda: pipeline.run(session.process, stop.is_set))
                # A live input with no --duration has no other end than Ctrl-C.
                is_endless = source.is_live and source.excerpt.duration is None
                if is_whole or (is_endless and streamer.frames):
                    report.status = "done"
                    meter.finish(streamer.frames)
                else:
                    report.status, report.message = "interrupted", "Interrupted."
            except Exception as error:
                report.message = describe_write_failure(error, outlet.name)
        report.skipped_frames = session.skipped_frames if options.skip_still else None
        report.seconds = time.monotonic() - began
    report.frames, report.warnings = streamer.frames, streamer.warnings
    report.live = streamer.figures()
    if report.message and report.live and report.frames:
        report.message += f" {report.summary}"
    return report
