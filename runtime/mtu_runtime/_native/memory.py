"""The memory that streams may take. See Note [Counting memory]."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager

from .library import Handle, check, library


class Needs(ctypes.Structure):
    """Needs in runtime/cpp/common/memory_budget.h."""

    _fields_ = tuple((name, ctypes.c_int64) for name in ("own", "working", "slack"))

    @property
    def worth_freeing(self) -> bool:
        return bool(library().mtu_is_worth_freeing(ctypes.byref(self)))


class MemoryBudget(Handle):
    def __init__(self, most_steps: int | None = None) -> None:
        super().__init__("budget", most_steps or library().mtu_usable_cores())


class MemoryShare(Handle):
    """Making one refuses a stream that does not fit."""

    def __init__(self, budget: MemoryBudget, needs: Needs, width: int, height: int) -> None:
        super().__init__("share", budget, ctypes.byref(needs), width, height)

    def settle(self) -> None:
        library().mtu_share_settle(self)

    @contextmanager
    def step(self) -> Iterator[None]:
        """Waits for a turn. After an exception, close the share."""
        check(library().mtu_share_begin_step(self))
        yield
        library().mtu_share_end_step(self)
