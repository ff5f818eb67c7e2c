"""What runs on a Dask worker. It reads the input and writes its segments itself."""

import dataclasses
import hashlib
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from distributed import Worker, get_worker

from mtu_runtime import MtuError
from mtu_runtime.internal.plans import find_driver
from mtu_runtime.internal.system import HANG_UP

from .._jobs.identity import InputWatch, content_digest, model_digest, software
from .._jobs.options import JobOptions
from .._jobs.pipeline import Span
from .._jobs.report import Usage
from .._jobs.restorer import EngineChoice, LoadedEngine, Restorer
from .._read.errors import InputError
from .._read.source import Source
from .._write.output import Output

_REPORT_SECONDS = 0.25
_IDLE_SECONDS = 10  # An input that no span has used for this long is closed.


@dataclass(frozen=True)
class RemoteJob:
    """A job as a worker gets it, with every path absolute."""

    choice: EngineChoice
    shares_gpus: bool  # If so, the worker's name is its number among this machine's workers.
    software: str
    model_digest: str
    input: str
    first_file: Path
    content_digest: str
    names_digest: str
    options: JobOptions
    suffix: str
    encoder: str  # The output's signature.
    permit: Path
    topic: str  # Counts of the frames done are published under this name.


@dataclass(eq=False)
class _Opened:
    """A job's input and output. A worker keeps them from one span to the next.

    Opening them costs a rehearsal, and a source learns where its keyframes lie as it is read.
    """

    permit: Path
    loaded: LoadedEngine
    source: Source
    watch: InputWatch
    output: Output


_lock = threading.Lock()
_engines: dict[tuple[EngineChoice, str], LoadedEngine] = {}
_idle: dict[_Opened, threading.Timer] = {}


def objection(job: RemoteJob) -> str | None:
    """Why this worker cannot take the job, as the rest of a sentence about the worker."""
    if software() != job.software:
        return f"has {software()}, not {job.software}. Install the same on every machine"
    try:
        if _model_digest(job.choice.file, job.topic) != job.model_digest:
            return "has another model. Give every machine the same file"
    except MtuError:
        return f"cannot see the model '{job.choice.model}'. Give it the same path everywhere"
    try:
        if content_digest(job.first_file) != job.content_digest:
            return f"has another file at '{job.first_file}'. Share one folder among all machines"
    except OSError:
        return f"cannot see the input '{job.first_file}'. Mount it at the same path everywhere"
    if not os.access(job.permit.parent, os.W_OK):
        return f"cannot write in '{job.permit.parents[1]}'. Mount it at the same path everywhere"
    return None


def restore(job: RemoteJob, span: Span) -> Usage | None:
    """Return None if the job was stopped before this span began."""
    worker = get_worker()
    label = worker_label(worker.name, worker.address)
    if reason := objection(job):
        raise MtuError(f"{label} {reason}.")
    if not job.permit.exists():
        return None
    try:
        with _Reporter(worker, job) as reporter, _opened(job, worker) as opened:
            usage = opened.loaded.new_usage()
            Restorer(
                opened.loaded,
                opened.source,
                opened.watch,
                opened.output,
                job.options,
                job.permit.parent,
                usage,
                reporter.should_stop,
                reporter.count,
            ).complete(span)
    except InputError:
        raise
    except MtuError as error:
        raise MtuError(f"{label}: {error}") from None
    return usage


def names_digest(source: Source) -> str:
    """An image that is added to a folder shifts the later ones, though the first is the same."""
    return hashlib.sha256(b"/".join(os.fsencode(file.name) for file in source.files)).hexdigest()


def worker_label(name: object, address: str) -> str:
    return f"Worker {address}" if name == address else f"Worker {name} ({address})"


def dask_setup(worker: Worker) -> None:
    """Dask calls this in our own workers. The terminal signals them too, which they ignore."""
    for number in (signal.SIGINT, HANG_UP):
        signal.signal(number, signal.SIG_IGN)


class _Reporter:
    """A thread that reports the frames done and looks for the permit, however slow a frame is.

    After a stop, mtu-run tells by these reports that the worker is alive and worth waiting for.
    """

    def __init__(self, worker: Worker, job: RemoteJob) -> None:
        self._worker, self._job = worker, job
        self._frames = 0
        self._stop, self._ended = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._report, daemon=True)

    def __enter__(self) -> "_Reporter":
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        self._thread.join()

    def count(self, frames: int) -> None:
        self._frames += frames

    def should_stop(self) -> bool:
        return self._stop.is_set()

    def _report(self) -> None:
        sent, has_ended = 0, False
        while not has_ended:
            has_ended, frames = self._ended.wait(_REPORT_SECONDS), self._frames
            self._worker.log_event(self._job.topic, [str(self._job.permit), frames - sent])
            sent = frames
            if not os.path.exists(self._job.permit):
                self._stop.set()


@contextmanager
def _opened(job: RemoteJob, worker: Worker) -> Iterator[_Opened]:
    with _lock:
        opened = next((each for each in _idle if each.permit == job.permit), None)
        if opened:
            _idle.pop(opened).cancel()
    for other in [] if opened else list(_idle):
        _close_if_idle(other)
    opened = opened or _open(job, worker)
    try:
        yield opened
    except BaseException:
        opened.source.close()
        raise
    with _lock:
        _idle[opened] = timer = threading.Timer(_IDLE_SECONDS, _close_if_idle, [opened])
        timer.daemon = True
        timer.start()


def _close_if_idle(opened: _Opened) -> None:
    with _lock:
        if timer := _idle.pop(opened, None):
            timer.cancel()
            opened.source.close()


def _open(job: RemoteJob, worker: Worker) -> _Opened:
    choice = _with_own_gpu(job, worker)
    with ExitStack() as undo:
        source = undo.enter_context(job.options.open_source(job.input))
        watch = InputWatch(source)
        if names_digest(source) != job.names_digest:
            raise MtuError(f"'{job.input}' holds other images than when the run began.")
        # The engine comes first, since a GPU in exclusive mode must be free while a plan is built.
        loaded = _engine(choice, job, source, worker)
        output = job.options.open_output(source, job.suffix, choice.gpu)
        if output.signature != job.encoder:
            raise MtuError(
                "Its encoder writes other headers, so its frames could not be joined. Give every "
                "machine the same build of PyAV, and for a hardware encoder the same kind of GPU."
            )
        undo.pop_all()
    return _Opened(job.permit, loaded, source, watch, output)


@lru_cache(maxsize=1)
def _model_digest(model: Path | None, _run: str) -> str:
    """The model is read once in each run of mtu-run."""
    return model_digest(model)


def _with_own_gpu(job: RemoteJob, worker: Worker) -> EngineChoice:
    """Our own workers take the GPUs in turn, from --gpu up."""
    choice = job.choice
    driver = find_driver() if job.shares_gpus and choice.device not in ("cpu", "webgpu") else None
    if driver and (count := driver.gpus - choice.gpu) > 0:
        return dataclasses.replace(choice, gpu=choice.gpu + int(worker.name) % count)
    return choice


def _engine(choice: EngineChoice, job: RemoteJob, source: Source, worker: Worker) -> LoadedEngine:
    key = choice, job.model_digest
    with _lock:
        if key not in _engines:
            _engines.clear()  # A task that still uses the old engine keeps it alive.
            _engines[key] = choice.open(source, job.options)
            worker.log_event("mtu-engines", _engines[key].engine.info.description)
        return _engines[key]
