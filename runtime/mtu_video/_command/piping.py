"""Y4M on stdout, written as it is made."""

import sys
import time
from contextlib import closing

import av

from mtu_runtime import MtuError
from mtu_runtime.internal.commands import progress_bar
from mtu_runtime.internal.messages import notice
from mtu_runtime.internal.system import is_terminal, stopping

from .._jobs.delivery import NO_DATE
from .._jobs.options import JobOptions
from .._jobs.pipeline import Pipeline, Span
from .._jobs.report import Report, describe_write_failure
from .._jobs.restorer import EngineChoice
from .._jobs.scaling import with_scale
from .._read.opening import PIPE
from .._read.source import Source
from .._write.muxing import Muxer
from .._write.video_output import VideoOutput
from .meter import Meter


def pipe_out(source: Source, options: JobOptions, choice: EngineChoice) -> Report:
    if is_terminal(sys.stdout):
        raise MtuError(
            "The output is '-', but stdout is a terminal. Pipe it on, or give -o a file."
        )
    output = VideoOutput(source, ".y4m", options.quality, compare=options.compare, gpu=choice.gpu)
    options = with_scale(options, source, notice)
    loaded = choice.open(source, options)
    report = Report(source.name, PIPE, "failed", usage=loaded.new_usage())
    with loaded.engine, loaded.session(source, options) as session:
        for line in source.notices() + output.announce():
            notice(line)
        began, encoder = time.monotonic(), output.encoder(None, None)
        with closing(encoder), stopping() as stop, progress_bar("frames") as bars:
            meter, muxer = Meter(bars, "Deblurring", source.frame_count_hint), None

            def write(before: av.VideoFrame | None, after: av.VideoFrame) -> None:
                assert muxer
                for packet in encoder.encode(before, after):
                    muxer.write_video(packet)
                report.frames += 1
                meter.advance(1)

            try:
                muxer = Muxer(None, output.contents)
                pipeline = Pipeline(
                    source, Span(), write, compare=options.compare, stages=report.usage.stages
                )
                is_whole = pipeline.run(session.process, stop.is_set)
                for packet in encoder.finish():
                    muxer.write_video(packet)
                muxer.finish()
                report.status, report.message = "interrupted", "Interrupted."
                if is_whole:
                    report.status, report.message = "done", None
                    meter.finish(report.frames)
            except Exception as error:
                report.message = describe_write_failure(error, PIPE)
            finally:
                if muxer:
                    muxer.abandon()
        report.seconds = time.monotonic() - began
    report.warnings = [*source.warnings, *encoder.warnings]
    if options.keep_date:
        report.warnings.append(NO_DATE)
    for warning in report.warnings:
        notice(f"warning: {warning}")
    return report
