"""The memory that streams may take. See Note [Counting memory]."""

from collections.abc import Iterator
from contextlib import contextmanager

from .declarations import Needs
from .library import Handle, check, library, usable_cores


def is_worth_freeing(needs: Needs) -> bool:
    """Whether a pool that has served such a stream is large enough to end with its last one."""
    return bool(library().mtu_is_worth_freeing(needs))


class MemoryBudget(Handle):
    """Counts the memory of one of ONNX Runtime's pools, and limits the steps that run at once."""

    def __init__(self, most_steps: int | None = None) -> None:
        super().__init__("budget", most_steps or usable_cores())


class MemoryShare(Handle):
    """One stream's part of a budget. The constructor refuses a stream that does not fit."""

    def __init__(self, budget: MemoryBudget, needs: Needs, width: int, height: int) -> None:
        super().__init__("share", budget, needs, width, height)

    def settle(self) -> None:
        """Say that the stream has written its buffers, so that the system now counts them."""
        library().mtu_share_settle(self)

    @contextmanager
    def step(self) -> Iterator[None]:
        """Wait until a step may run. After an exception, the caller must close the share."""
        check(library().mtu_share_begin_step(self))
        yield
        library().mtu_share_end_step(self)
