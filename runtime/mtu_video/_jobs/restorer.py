"""Running the model over spans of a source. The same code serves mtu-run and its workers."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import av
import numpy as np

from mtu_runtime import Engine, Session
from mtu_runtime.internal.commands import Device, open_engine
from mtu_runtime.internal.sessions import prepare

from .._read.source import Source
from .._write.output import Output
from .options import JobOptions
from .pipeline import Pipeline, Span
from .segments import SegmentWriter, gaps_between, segments_in

_CPU_ENCODER_THREADS = 4  # they outrun the model, and each more holds a frame back


@dataclass(frozen=True)
class EngineChoice:
    model: Path | None
    device: Device
    gpu: int
    threads: int | None
    native: bool

    def open(self, source: Source, options: JobOptions) -> Engine:
        small = options.frame_options.small_side
        size = small(source.first.height), small(source.first.width)
        return open_engine(self.model, self.device, self.gpu, self.threads, self.native, size=size)


@dataclass(frozen=True)
class Control:
    should_stop: Callable[[], bool]
    on_frames: Callable[[int], None]


@contextmanager
def session_for(engine: Engine, source: Source, options: JobOptions) -> Iterator[Session]:
    scale, strength = options.frame_options.scale, options.strength
    with engine.session(scene_cuts=options.scene_cuts, scale=scale, strength=strength) as session:
        prepare(session, source.first.width, source.first.height, np.uint16)
        yield session


@dataclass(frozen=True)
class Restorer:
    engine: Engine
    source: Source
    output: Output
    options: JobOptions
    folder: Path

    def complete(self, span: Span, control: Control) -> None:
        """Do what the folder lacks of the span."""
        with session_for(self.engine, self.source, self.options) as session:
            for gap in gaps_between(segments_in(self.folder, span), span):
                if not control.should_stop():
                    self._restore(session, gap, control)

    def _restore(self, session: Session, span: Span, control: Control) -> None:
        threads = _CPU_ENCODER_THREADS if self.engine.info.device == "cpu" else None
        writer = SegmentWriter(self.output, self.folder, span.start, threads)
        is_sound = True

        def write(before: av.VideoFrame | None, after: av.VideoFrame) -> None:
            nonlocal is_sound
            is_sound = False
            for warning in list(self.source.warnings):
                writer.warn(warning)
            writer.write(before, after)
            is_sound = True
            control.on_frames(1)

        pipeline = Pipeline(self.source, span, write, compare=self.options.compare)
        try:
            is_whole = pipeline.run(session.process, control.should_stop)
            is_sound = False
            for warning in self.source.warnings:
                writer.warn(warning)
            writer.close(span.end if is_whole else None)
        except Exception:
            if is_sound:  # the frames inside the encoder can still be saved
                with suppress(OSError):
                    writer.close(None)
            raise
        finally:
            writer.abandon()
