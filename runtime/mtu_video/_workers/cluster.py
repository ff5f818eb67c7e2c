"""Handing spans to Dask's workers. No frame passes through the scheduler."""

import dataclasses
import importlib.metadata
import math
import queue
import secrets
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from distributed import Future, KilledWorker
from distributed.client import FutureCancelledError

from mtu_runtime import MtuError, __version__
from mtu_runtime.internal.messages import notice
from mtu_runtime.internal.native import usable_cores

from .._jobs.identity import content_digest, model_digest, software
from .._jobs.job import Job
from .._jobs.pipeline import Span
from .._jobs.restorer import EngineChoice
from .._jobs.runner import Ended, Monitor
from .._read.errors import InputError
from . import worker
from .scheduler import SCHEDULER_LOST, NoAnswer, Scheduler
from .spans import divided

_POLL_SECONDS = 0.5
_CHECK_SECONDS = 10  # Workers are checked again as they take a span, so this wait can be cut short.
# After a stop, workers may save their work for this long, unless they fall silent.
_STOP_SECONDS, _SILENCE_SECONDS = 60, 5
_FIRST_SPANS = 4  # A cluster of one worker or none is offered this many, in case it can grow.


@dataclass(eq=False)
class _Spans:
    """The spans of one job that have not ended."""

    job: Job
    remote: worker.RemoteJob | None = None
    waiting: deque[Span] = field(default_factory=deque)
    submitted: set[Future] = field(default_factory=set)
    failure: Exception | None = None
    stopped_at: float | None = None
    heard_at: float = 0  # When a worker last reported on this job.

    def stop(self) -> None:
        self.waiting.clear()
        if self.stopped_at is None:
            self.stopped_at = self.heard_at = time.monotonic()
            with suppress(OSError):  # Workers also stop if they cannot see the folder.
                self.job.progress.stop_workers()

    @property
    def has_ended(self) -> bool:
        if self.stopped_at is not None:
            deadline = min(self.stopped_at + _STOP_SECONDS, self.heard_at + _SILENCE_SECONDS)
            if time.monotonic() > deadline:
                return True
        return not (self.waiting or self.submitted)


class ClusterRunner:
    """Starts `jobs` workers here, or else uses the scheduler at `address`."""

    _monitor: Monitor

    def __init__(self, choice: EngineChoice, jobs: int | None, address: str | None) -> None:
        self._digest, self._jobs = model_digest(choice.file), jobs
        model = choice.model and choice.model.absolute()
        share = jobs and max(usable_cores() // jobs, 1)
        self._choice = dataclasses.replace(choice, model=model, threads=choice.threads or share)
        self._topic = f"mtu-{secrets.token_hex(6)}"
        self._active: list[_Spans] = []
        self._ended: queue.Queue[Future] = queue.Queue()
        self._slots = 0  # The number of the workers' threads.
        self._told: set[str] = set()
        self._scheduler = Scheduler(jobs, address)
        self._client = self._scheduler.client
        with ExitStack() as undo:
            undo.callback(self.close)
            self._client.subscribe_topic(self._topic, self._hear)
            self._check_versions()
            undo.pop_all()

    def run(self, jobs: Iterator[Job], monitor: Monitor) -> Iterator[Ended]:
        self._monitor = monitor
        try:
            yield from self._run(jobs)
        except MtuError as error:  # The scheduler is lost, and with it every job that is left.
            for job in chain([spans.job for spans in self._active], jobs):
                yield job, error

    def close(self) -> None:
        self._scheduler.close()

    def _run(self, jobs: Iterator[Job]) -> Iterator[Ended]:
        is_exhausted = False
        while self._active or not is_exhausted:
            if self._monitor.should_stop():
                for spans in self._active:
                    spans.stop()
            else:
                with suppress(NoAnswer):
                    self._count_slots()
                    self._submit()
            if is_exhausted or (self._active and not self._has_room()):
                self._collect()
            elif job := next(jobs, None):
                self._active.append(self._divide(job))
            else:
                is_exhausted = True
            for spans in [spans for spans in self._active if spans.has_ended]:
                self._active.remove(spans)
                yield spans.job, spans.failure

    def _count_slots(self) -> None:
        self._slots = max(sum(self._ask(self._client.nthreads).values()), self._jobs or 0)
        if not self._slots:
            self._tell_once("The scheduler has no workers. Waiting for one to join.")

    def _divide(self, job: Job) -> _Spans:
        spans = _Spans(job)
        try:
            spans.remote = self._remote(job)
            reasons = self._on_workers(worker.objection, spans.remote, self._monitor.should_stop)
            self._refuse({address: r for address, r in reasons.items() if isinstance(r, str)})
            slots = self._slots if self._jobs or self._slots > 1 else _FIRST_SPANS
            workers = math.ceil(slots / (self._monitor.videos_waiting() + 1))
            spans.waiting += divided(job.gaps, job.source, workers, may_grow=not self._jobs)
        except Exception as error:
            spans.failure = error
        return spans

    def _remote(self, job: Job) -> worker.RemoteJob:
        return worker.RemoteJob(
            choice=self._choice,
            shares_gpus=bool(self._jobs),
            software=software(),
            model_digest=self._digest,
            input=str(Path(job.source.name).absolute()),
            first_file=job.source.files[0].absolute(),
            content_digest=content_digest(job.source.files[0]),
            names_digest=worker.names_digest(job.source),
            options=job.options,
            suffix=job.destination.suffix,
            encoder=job.output.signature,
            permit=job.progress.permit,
            topic=self._topic,
        )

    def _has_room(self) -> bool:
        """Our own workers get a span each. Another's scheduler gets more than it can run.

        An adaptive cluster grows only while tasks wait in its scheduler.
        """
        most = self._slots if self._jobs else 2 * self._slots + _FIRST_SPANS
        return sum(len(spans.submitted) for spans in self._active) < most

    def _submit(self) -> None:
        for spans in self._active:
            while spans.waiting and self._has_room():
                span = spans.waiting[0]
                future = self._ask(
                    partial(self._client.submit, worker.restore, spans.remote, span, pure=False)
                )
                spans.waiting.popleft()
                spans.submitted.add(future)
                future.add_done_callback(self._ended.put)

    def _collect(self) -> None:
        with suppress(queue.Empty):
            future = self._ended.get(timeout=_POLL_SECONDS)
            for spans in self._active:
                if future in spans.submitted:
                    spans.submitted.remove(future)
                    self._note_result(spans, future)

    def _note_result(self, spans: _Spans, future: Future) -> None:
        try:
            if usage := self._ask(future.result):
                usage.engine = f"{self._slots} Dask workers: {usage.engine}"
                spans.job.usage.add(usage)
                # Our own workers share this terminal, and have already said so.
                for fallback in [] if self._jobs else usage.fallbacks:
                    self._tell_once(f"warning: On a worker: {fallback}")
        except NoAnswer:
            pass
        except InputError as error:  # The spans before it are still wanted, for the partial file.
            spans.waiting.clear()
            spans.failure = spans.failure or error
        except Exception as error:
            spans.stop()
            spans.failure = spans.failure or _explained(error)

    def _hear(self, event: tuple[float, Any]) -> None:
        permit, frames = event[1]
        for spans in list(self._active):
            if str(spans.job.progress.permit) == permit:
                spans.heard_at = time.monotonic()
                self._monitor.count_frames(spans.job, frames)

    def _check_versions(self) -> None:
        """This runs none of our code, which a worker of another release may be unable to load."""
        reasons = {}
        found = self._on_workers(importlib.metadata.version, "mtu-deblur", lambda: False)
        for address, version in found.items():
            if version != __version__ and not isinstance(version, OSError):
                name = f"mtu-deblur {version}" if isinstance(version, str) else "no mtu-deblur"
                reasons[address] = f"has {name}. Install {__version__} on every machine"
        self._refuse(reasons)

    def _on_workers(
        self, function: Callable[[Any], Any], argument: Any, give_up: Callable[[], bool]
    ) -> dict[str, Any]:
        """Each worker's result or exception, by its address. It is empty if any does not answer."""
        question = partial(self._client.run, function, argument, on_error="return")
        with suppress(NoAnswer):
            return dict(self._scheduler.ask(question, give_up, _CHECK_SECONDS))
        return {}

    def _refuse(self, reasons: dict[str, str]) -> None:
        if reasons:
            address, *others = reasons
            known = self._client.scheduler_info(n_workers=-1)["workers"]
            name = worker.worker_label(known.get(address, {}).get("name", address), address)
            more = f" {len(others)} more cannot take part either." if others else ""
            raise MtuError(f"{name} {reasons[address]}.{more}")

    def _ask(self, question: Callable[[], Any]) -> Any:
        return self._scheduler.ask(question, self._monitor.should_stop)

    def _tell_once(self, line: str) -> None:
        if line not in self._told:
            self._told.add(line)
            notice(line)


def _explained(error: Exception) -> Exception:
    if isinstance(error, KilledWorker):
        name = worker.worker_label(error.last_worker.name, error.last_worker.address)
        return MtuError(
            f"{name} died on a segment, as had {error.allowed_failures} before it. Check that the "
            "workers have enough memory."
        )
    return MtuError(SCHEDULER_LOST) if isinstance(error, FutureCancelledError) else error
