"""What runs on a Dask worker. It reads the input and writes its segments itself."""

import dataclasses
import os
import signal
import threading
import time
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from distributed import Worker, get_worker

from mtu_runtime import Engine, MtuError
from mtu_runtime.internal.commands import Device
from mtu_runtime.internal.plans import find_driver
from mtu_runtime.internal.system import HANG_UP

from .._jobs.options import JobOptions, content_digest, model_digest, software
from .._jobs.pipeline import Span
from .._jobs.restorer import Control, EngineChoice, Restorer
from .._read.opening import open_source
from .._read.source import InputError, Source
from .._write.destination import open_output

_REPORT_SECONDS = 0.25

_loading = threading.Lock()
_engines: dict[tuple[EngineChoice, str], Engine] = {}


@dataclass(frozen=True)
class RemoteJob:
    """One video's job, with every path absolute."""

    choice: EngineChoice
    shares_gpus: bool  # whether the worker's name is its number among this machine's workers
    software: str
    model_digest: str
    input: str
    first_file: Path
    content_digest: str
    options: JobOptions
    suffix: str
    permit: Path
    topic: str  # for counts of frames done


def objection(order: RemoteJob) -> str | None:
    """Why this worker cannot take the order."""
    if software() != order.software:
        return f"has {software()}, not {order.software}. Install the same on every machine"
    try:
        if _digest_of(order.choice.model, order.permit) != order.model_digest:
            return "has another model. Give every machine the same file"
    except MtuError:
        return f"cannot see the model '{order.choice.model}'. Give it the same path everywhere"
    try:
        if content_digest(order.first_file) != order.content_digest:
            return f"has another file at '{order.first_file}'. Share one folder among all machines"
    except OSError:
        return f"cannot see the input '{order.first_file}'. Mount it at the same path everywhere"
    if not os.access(order.permit.parent, os.W_OK):
        return f"cannot write in '{order.permit.parents[1]}'. Mount it at the same path everywhere"
    return None


def restore(order: RemoteJob, span: Span) -> str:
    """Return what ran the model."""
    worker = get_worker()
    if reason := objection(order):
        raise MtuError(f"{worker_label(worker.name, worker.address)} {reason}.")
    reporter = _Reporter(worker, order)
    try:
        options = order.options
        source = open_source(order.input, options.excerpt, options.rate)
        engine = _engine(order, source, worker)
        output = open_output(source, order.suffix, options.quality, compare=options.compare)
        restorer = Restorer(engine, source, output, options, order.permit.parent)
        restorer.complete(span, Control(reporter.should_stop, reporter.count))
    except InputError:
        raise
    except MtuError as error:
        raise MtuError(f"{worker_label(worker.name, worker.address)}: {error}") from None
    finally:
        reporter.send()
    return engine.info.description


def worker_label(name: object, address: str) -> str:
    return f"Worker {address}" if name == address else f"Worker {name} ({address})"


def dask_setup(worker: Worker) -> None:
    """For local workers. The terminal signals them too, but it is mtu-run that stops them."""
    for number in (signal.SIGINT, HANG_UP):
        signal.signal(number, signal.SIG_IGN)


class _Reporter:
    def __init__(self, worker: Worker, order: RemoteJob) -> None:
        self._worker, self._order = worker, order
        self._frames, self._sent = 0, time.monotonic()
        self._checked, self._stopped = -float("inf"), False

    def count(self, frames: int) -> None:
        self._frames += frames
        if time.monotonic() - self._sent > _REPORT_SECONDS:
            self.send()

    def send(self) -> None:
        self._worker.log_event(self._order.topic, [str(self._order.permit), self._frames])
        self._frames, self._sent = 0, time.monotonic()

    def should_stop(self) -> bool:
        if not self._stopped and time.monotonic() - self._checked > _REPORT_SECONDS:
            self._checked, self._stopped = time.monotonic(), not self._order.permit.exists()
        return self._stopped


@cache
def _digest_of(model: Path | None, _run: Path) -> str:
    return model_digest(model)


def _engine(order: RemoteJob, source: Source, worker: Worker) -> Engine:
    choice = order.choice
    driver = find_driver() if order.shares_gpus and choice.device != Device.cpu else None
    if driver and (count := driver.gpus) > choice.gpu:
        choice = dataclasses.replace(
            choice, gpu=choice.gpu + int(worker.name) % (count - choice.gpu)
        )
    key = choice, order.model_digest
    with _loading:
        if key not in _engines:
            _engines.clear()  # a task that still uses the old one keeps it alive
            _engines[key] = choice.open(source, order.options)
            worker.log_event("mtu-engines", _engines[key].info.description)
        return _engines[key]
