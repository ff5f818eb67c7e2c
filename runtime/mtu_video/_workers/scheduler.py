"""The connection to a Dask scheduler, which is either the user's or one that we start."""

import logging
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import ExitStack, suppress
from typing import Any

import dask.config
from distributed import Client, LocalCluster

from mtu_runtime import MtuError
from mtu_runtime.internal.commands import is_debugging

from . import worker

SCHEDULER_LOST = "The connection to the Dask scheduler was lost. Check that it runs."
_POLL_SECONDS, _CONNECT_SECONDS, _CLOSE_SECONDS = 0.1, 10, 10
_LOCAL_SETTINGS = {
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    # At its usual intervals, Dask's monitoring takes 4% of a core.
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
    # Dask would give up a worker that restarts slowly.
    "distributed.deploy.lost-worker-timeout": "1h",
    # Dask's limits on malloc slow large frames down.
    "distributed.nanny.pre-spawn-environ": {},
}


class NoAnswer(Exception):
    """We stopped waiting for an answer."""


class Scheduler:
    """Starts `jobs` workers on this machine, or else connects to `address`."""

    def __init__(self, jobs: int | None, address: str | None) -> None:
        with ExitStack() as stack:
            if not is_debugging():  # Dask logs a traceback for much that it recovers from.
                logging.disable(logging.CRITICAL)
                stack.callback(logging.disable, logging.NOTSET)
            if jobs:
                cluster = _local_cluster(stack, jobs)
                self.client = _connected(cluster.scheduler_address, security=cluster.security)
            else:
                self.client = _connected(address or "")
            stack.callback(self._disconnect)
            self._stack = stack.pop_all()

    def ask(
        self, question: Callable[[], Any], give_up: Callable[[], bool], seconds: float | None = None
    ) -> Any:
        """Call the client. Raise NoAnswer once `give_up` is true, or after so many seconds.

        The call runs on a thread of its own, because Dask waits for a frozen process without end.
        """
        answer: Future[Any] = Future()

        def call() -> None:
            try:
                if self.client.status != "running":
                    raise MtuError(SCHEDULER_LOST)
                answer.set_result(question())
            except (OSError, RuntimeError, AttributeError):  # A closing client gives the last.
                answer.set_exception(MtuError(SCHEDULER_LOST))
            except BaseException as error:
                answer.set_exception(error)

        began = time.monotonic()
        threading.Thread(target=call, daemon=True).start()
        while not wait([answer], _POLL_SECONDS).done:
            if give_up() or (seconds and time.monotonic() > began + seconds):
                raise NoAnswer
        return answer.result()

    def close(self) -> None:
        self._stack.close()

    def _disconnect(self) -> None:
        with suppress(OSError):  # A frozen scheduler lets this time out.
            self.client.close(timeout=_CLOSE_SECONDS)


def _local_cluster(stack: ExitStack, jobs: int) -> Any:
    stack.enter_context(dask.config.set(_LOCAL_SETTINGS))
    scratch = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
    stack.enter_context(dask.config.set(temporary_directory=scratch))
    cluster = LocalCluster(  # type: ignore[no-untyped-call]
        n_workers=jobs,
        threads_per_worker=1,
        host="127.0.0.1",
        security=True,  # Without credentials, any user of the machine could run code as ours.
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        memory_limit=None,  # The engine itself refuses frames that would not fit.
        silence_logs=logging.CRITICAL,
        preload=[worker.__name__],
    )
    return stack.enter_context(cluster)


def _connected(address: str, security: Any = None) -> Any:
    connect: Any = Client
    with suppress(OSError, ValueError, TypeError, RuntimeError):
        if address:  # With no address, Dask would start a cluster of its own.
            return connect(
                address, timeout=_CONNECT_SECONDS, set_as_default=False, security=security
            )
    raise MtuError(
        f"No Dask scheduler answers at '{address}'. Check that it runs, and give its address, such "
        "as tcp://host:8786."
    )
