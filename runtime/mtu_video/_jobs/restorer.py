"""Running the model over spans of a source. The same code serves mtu-run and its workers."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import av
import numpy as np

from mtu_runtime import Engine, Session
from mtu_runtime.internal.commands import Device, chosen_model, open_engine
from mtu_runtime.internal.sessions import prepare_session

from .._read.source import Source
from .._write.output import Output
from .identity import InputWatch
from .options import JobOptions
from .pipeline import Pipeline, Span
from .report import Usage
from .segments import SegmentWriter, gaps_between, segments_in

# Beside a model on the CPU, more threads gain nothing, and each holds one more frame back.
_CPU_ENCODER_THREADS = 4


@dataclass(frozen=True)
class LoadedEngine:
    engine: Engine
    fallbacks: list[str]  # Why a faster device was not used.

    def new_usage(self) -> Usage:
        info = self.engine.info
        return Usage(info.description, {info.device}, list(self.fallbacks))

    @contextmanager
    def session(self, source: Source, options: JobOptions) -> Iterator[Session]:
        scale, strength = options.frame_options.scale, options.strength
        with self.engine.session(
            scene_cuts=options.scene_cuts,
            scale=scale,
            strength=strength,
            skip_still=options.skip_still,
        ) as session:
            prepare_session(session, source.first.width, source.first.height, np.uint16)
            yield session


@dataclass(frozen=True)
class EngineChoice:
    model: Path | None
    device: Device
    gpu: int
    threads: int | None
    native: bool
    stacks: int | None = None

    def __post_init__(self) -> None:
        chosen_model(self.model, self.stacks)  # A refusal must come before any work.

    @property
    def file(self) -> Path | None:
        """A worker finds a shipped model in its own installation, so that path is never sent."""
        return chosen_model(self.model, self.stacks)

    def open(self, source: Source, options: JobOptions) -> LoadedEngine:
        small = options.frame_options.small_side
        fallbacks: list[str] = []
        engine = open_engine(
            self.file,
            self.device,
            self.gpu,
            self.threads,
            self.native,
            size=(small(source.first.height), small(source.first.width)),
            on_fallback=fallbacks.append,
        )
        return LoadedEngine(engine, fallbacks)


def keeps_sizes(output: Output, loaded: LoadedEngine) -> bool:
    """A plan takes only the sizes that it was built for."""
    return output.keeps_sizes and loaded.engine.info.device != Device.tensorrt


@dataclass(frozen=True)
class Restorer:
    """Writes segments into `folder`, and adds the times of its stages to `usage`."""

    loaded: LoadedEngine
    source: Source
    watch: InputWatch
    output: Output
    options: JobOptions
    folder: Path
    usage: Usage
    should_stop: Callable[[], bool]
    on_frames: Callable[[int], None]

    def complete(self, span: Span) -> None:
        """Restore the frames of the span that the folder still lacks."""
        with self.loaded.session(self.source, self.options) as session:
            for gap in gaps_between(segments_in(self.folder, span), span):
                if not self.should_stop():
                    self._restore(session, gap)

    def _restore(self, session: Session, span: Span) -> None:
        device = self.loaded.engine.info.device
        threads = _CPU_ENCODER_THREADS if device == Device.cpu else None
        writer = SegmentWriter(self.output, self.folder, span.start, threads)
        is_writer_sound = True  # It is False after an error inside the writer.

        def write(before: av.VideoFrame | None, after: av.VideoFrame) -> None:
            nonlocal is_writer_sound
            is_writer_sound = False
            writer.warn(list(self.source.warnings))
            writer.write(before, after)
            is_writer_sound = True
            self.on_frames(1)

        pipeline = Pipeline(
            self.source,
            span,
            write,
            compare=self.options.compare,
            keep_sizes=keeps_sizes(self.output, self.loaded),
            watch=self.watch,
            stages=self.usage.stages,
            on_skipped=writer.note_skipped,
        )
        try:
            is_whole = pipeline.run(
                session.process, self.should_stop, lambda: session.skipped_frames
            )
            is_writer_sound = False
            writer.warn(self.source.warnings)
            with pipeline.timing("encode"):
                writer.close(span.end if is_whole else None)
        except Exception:
            if is_writer_sound:  # The frames inside the encoder can still be saved.
                with suppress(OSError):
                    writer.close(None)
            raise
        finally:
            writer.abandon()
