"""Tested plans in the cache, and for a while also the failures to make them.

A build takes minutes, so a failure is not repeated on every run. But its cause may pass, as with a
new driver or a program that has let go of the GPU's memory, so none is remembered for ever.
"""

import json
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict

from .._core.cache import CacheFile
from .._core.errors import DeviceError, ModelError
from .._cuda.faults import MachineError, NotTriedError
from .building import NewPlan

_HOUR = 3600
_DAY = 24 * _HOUR


class StoredPlan:
    """The plan of one model at one size. Hold `file.locked()` while using it."""

    def __init__(self, *key: object) -> None:
        self.file = CacheFile("plan", *key)
        self._failure = CacheFile("failure", *key)

    def read(self) -> tuple[NewPlan | None, bool]:
        """The plan, and whether it has a shortcoming that is due for another try."""
        header, _, content = (self.file.read() or b"").partition(b"\n")
        with suppress(ValueError):  # there is no such file
            facts = json.loads(header)
            written, sizes = facts.pop("written"), tuple(map(tuple, facts.pop("tested_sizes")))
            plan = NewPlan(content, tested_sizes=sizes, **facts)
            return plan, bool(plan.shortcomings) and not _is_within(_DAY, written)
        return None, False

    def write(self, plan: NewPlan) -> None:
        """The file is a line of JSON, and then the bare plan."""
        facts = asdict(plan) | {"written": time.time()}
        del facts["content"]
        self.file.write(json.dumps(facts).encode() + b"\n" + plan.content)

    def warn_of_shortcomings(self, plan: NewPlan) -> None:
        for shortcoming in plan.shortcomings:
            warnings.warn(shortcoming + _retry_advice(self.file, _DAY), stacklevel=1)

    @contextmanager
    def remembering_failure(self) -> Iterator[None]:
        """Raise a recent failure again in place of the block, or keep the block's own."""
        if stored := self._failure.read():
            failure = json.loads(stored)
            if _is_within(failure["seconds"], failure["written"]):
                kind = ModelError if failure["of_the_model"] else DeviceError
                advice = _retry_advice(self._failure, failure["seconds"])
                raise kind(f"{failure['message']} That was in an earlier run.{advice}")
        try:
            yield
        except NotTriedError:
            raise
        except (DeviceError, ModelError) as error:
            seconds = _HOUR if isinstance(error, MachineError) else _DAY
            failure = {
                "message": str(error),
                "of_the_model": isinstance(error, ModelError),
                "seconds": seconds,
                "written": time.time(),
            }
            self._failure.write(json.dumps(failure).encode())
            raise type(error)(f"{error}{_retry_advice(self._failure, seconds)}") from None


def _is_within(seconds: int, written: float) -> bool:
    """False for a time in the future too, so that a clock set back does not prolong a failure."""
    return 0 <= time.time() - written < seconds


def _retry_advice(file: CacheFile, seconds: int) -> str:
    if file.path is None:
        return ""
    period = "a day" if seconds == _DAY else "an hour"
    return f" This is remembered for {period}; to try again sooner, delete '{file.path}'."
