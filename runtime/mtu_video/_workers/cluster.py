"""Handing spans to Dask's workers. Only orders and counts pass through the scheduler."""

import dataclasses
import importlib.metadata
import logging
import math
import queue
import secrets
import tempfile
import time
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any

import dask.config
from distributed import Client, Future, KilledWorker, LocalCluster
from distributed.client import FutureCancelledError

from mtu_runtime import MtuError, __version__
from mtu_runtime.internal.commands import is_debugging, notice
from mtu_runtime.internal.sessions import library

from .._jobs.job import Job
from .._jobs.options import content_digest, model_digest, software
from .._jobs.pipeline import Span
from .._jobs.restorer import EngineChoice
from .._jobs.runner import Assignment, Finished
from .._read.source import InputError
from . import worker
from .spans import divided

_POLL_SECONDS, _CONNECT_SECONDS, _STOP_SECONDS = 0.5, 10, 60
_SCHEDULER_LOST = "The connection to the Dask scheduler was lost. Check that it runs."
_LOCAL_SETTINGS = {
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",  # Dask's own watchfulness would take 4% of a core
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.deploy.lost-worker-timeout": "1h",  # or one that restarts slowly is given up
    "distributed.nanny.pre-spawn-environ": {},  # its limits on malloc slow large frames down
}


@dataclass(eq=False)
class _Active:
    assignment: Assignment
    order: worker.RemoteJob | None = None
    waiting: deque[Span] = field(default_factory=deque)
    running: dict[Future, Span] = field(default_factory=dict)
    failure: Exception | None = None
    stopped_at: float | None = None

    def stop(self) -> None:
        self.waiting.clear()
        if self.stopped_at is None:
            self.stopped_at = time.monotonic()
            self.assignment.job.progress.stop_workers()

    @property
    def has_ended(self) -> bool:
        is_overdue = self.stopped_at and time.monotonic() > self.stopped_at + _STOP_SECONDS
        return bool(is_overdue) or not (self.waiting or self.running)


class ClusterRunner:
    """Starts `jobs` workers here, or else uses the scheduler at `address`."""

    def __init__(self, choice: EngineChoice, jobs: int | None, address: str | None) -> None:
        self._digest, self._jobs = model_digest(choice.model), jobs
        model = choice.model and choice.model.absolute()
        share = jobs and max(int(library().mtu_usable_cores()) // jobs, 1)
        self._choice = dataclasses.replace(choice, model=model, threads=choice.threads or share)
        self._topic, self.description = f"mtu-{secrets.token_hex(6)}", "Dask"
        self._active: list[_Active] = []
        self._ended: queue.Queue[Future] = queue.Queue()
        self._slots = 0
        with ExitStack() as stack:
            _quieten(stack)
            self._client: Any = _local(stack, jobs) if jobs else _connected(stack, address or "")
            self._client.subscribe_topic(self._topic, self._count)
            self._check_versions()
            self._stack = stack.pop_all()

    def run(self, assignments: Iterator[Assignment]) -> Iterator[Finished]:
        """Only as many spans are out as there are threads, so that none waits behind another."""
        try:
            yield from self._run(assignments)
        except MtuError as error:  # the scheduler is lost, and with it every job that is left
            for assignment in chain([active.assignment for active in self._active], assignments):
                yield assignment, error

    def close(self) -> None:
        self._stack.close()

    def _run(self, assignments: Iterator[Assignment]) -> Iterator[Finished]:
        is_exhausted, was_idle = False, False
        while self._active or not is_exhausted:
            threads = self._ask(self._client.nthreads)
            self._slots = max(sum(threads.values()), self._jobs or 0)
            if not self._slots and not was_idle:
                notice("The scheduler has no workers. Waiting for one to join.")
            was_idle = not self._slots
            for active in self._active:
                if active.assignment.control.should_stop():
                    active.stop()
            self._submit()
            if not is_exhausted and (self._has_room() or not self._active):
                assignment = next(assignments, None)
                is_exhausted = assignment is None
                self._active += [self._take(assignment)] if assignment else []
            else:
                self._collect()
            for active in [active for active in self._active if active.has_ended]:
                self._active.remove(active)
                yield active.assignment, active.failure

    def _take(self, assignment: Assignment) -> _Active:
        active = _Active(assignment)
        try:
            active.order = order = self._order(assignment.job)
            self._refuse(self._ask(self._client.run, worker.objection, order, on_error="ignore"))
            workers = math.ceil(max(self._slots, 1) / assignment.videos_left)
            active.waiting += divided(assignment.gaps, assignment.job.source, workers)
        except Exception as error:
            active.failure = error
        return active

    def _order(self, job: Job) -> worker.RemoteJob:
        return worker.RemoteJob(
            choice=self._choice,
            shares_gpus=bool(self._jobs),
            software=software(),
            model_digest=self._digest,
            input=str(Path(job.source.name).absolute()),
            first_file=job.source.files[0].absolute(),
            content_digest=content_digest(job.source.files[0]),
            options=job.options,
            suffix=job.destination.suffix,
            permit=job.progress.permit,
            topic=self._topic,
        )

    def _has_room(self) -> bool:
        return sum(len(active.running) for active in self._active) < self._slots

    def _submit(self) -> None:
        for active in self._active:
            while active.waiting and self._has_room():
                span = active.waiting.popleft()
                future = self._ask(
                    self._client.submit, worker.restore, active.order, span, pure=False
                )
                active.running[future] = span
                future.add_done_callback(self._ended.put)

    def _collect(self) -> None:
        with suppress(queue.Empty):
            future = self._ended.get(timeout=_POLL_SECONDS)
            for active in self._active:
                if active.running.pop(future, None):
                    self._note(active, future)

    def _note(self, active: _Active, future: Future) -> None:
        try:
            self.description = f"{self._slots} Dask workers: {future.result()}"
        except InputError as error:  # the spans before it are still wanted, for the partial file
            active.waiting.clear()
            active.failure = active.failure or error
        except Exception as error:
            active.stop()
            active.failure = active.failure or _explained(error)

    def _count(self, event: tuple[float, Any]) -> None:
        permit, frames = event[1]
        for active in list(self._active):
            if str(active.assignment.job.progress.permit) == permit:
                active.assignment.control.on_frames(frames)

    def _check_versions(self) -> None:
        """With none of our code, which such a worker might not be able to load."""
        found = self._ask(
            self._client.run, importlib.metadata.version, "mtu-deblur", on_error="return"
        )
        names = {
            address: "no mtu-deblur" if isinstance(version, Exception) else f"mtu-deblur {version}"
            for address, version in found.items()
            if version != __version__
        }
        remedy = f"Install {__version__} on every machine"
        self._refuse({address: f"has {name}. {remedy}" for address, name in names.items()})

    def _refuse(self, reasons: dict[str, str | None]) -> None:
        objecting = [address for address, reason in reasons.items() if reason]
        if objecting:
            known = self._ask(self._client.scheduler_info, n_workers=-1)["workers"]
            address = objecting[0]
            name = worker.worker_label(known.get(address, {}).get("name", address), address)
            others = f" {len(objecting) - 1} more cannot take part either." * (len(objecting) > 1)
            raise MtuError(f"{name} {reasons[address]}.{others}")

    def _ask(self, question: Any, *arguments: Any, **options: Any) -> Any:
        try:
            if self._client.status == "running":
                return question(*arguments, **options)
        except (OSError, RuntimeError, AttributeError):  # the last, if it closed just now
            pass
        raise MtuError(_SCHEDULER_LOST)


def _explained(error: Exception) -> Exception:
    if isinstance(error, KilledWorker):
        name = worker.worker_label(error.last_worker.name, error.last_worker.address)
        return MtuError(
            f"{name} died on a segment, as had {error.allowed_failures} before it. Check that the "
            "workers have enough memory."
        )
    return MtuError(_SCHEDULER_LOST) if isinstance(error, FutureCancelledError) else error


def _quieten(stack: ExitStack) -> None:
    """Dask logs a traceback for much that it recovers from."""
    if not is_debugging():
        logging.disable(logging.CRITICAL)
        stack.callback(logging.disable, logging.NOTSET)


def _local(stack: ExitStack, jobs: int) -> Any:
    stack.enter_context(dask.config.set(_LOCAL_SETTINGS))
    scratch = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
    stack.enter_context(dask.config.set(temporary_directory=scratch))
    cluster = LocalCluster(  # type: ignore[no-untyped-call]
        n_workers=jobs,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        memory_limit=None,  # the engine refuses frames that would not fit
        silence_logs=logging.CRITICAL,
        preload=[worker.__name__],
    )
    return _connected(stack, stack.enter_context(cluster).scheduler_address)


def _connected(stack: ExitStack, address: str) -> Any:
    try:
        if address:  # with none, Dask would start a cluster of its own
            connect: Any = Client
            client = connect(address, timeout=_CONNECT_SECONDS, set_as_default=False)
            return stack.enter_context(client)
    except (OSError, ValueError, TypeError, RuntimeError):
        pass
    raise MtuError(
        f"No Dask scheduler answers at '{address}'. Check that it runs, and give its address, such "
        "as tcp://host:8786."
    )
