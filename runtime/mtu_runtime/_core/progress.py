"""How the library's slow work, such as building a plan, shows its progress.

A service's log should get one line, and a command's user a bar. So the library reports to a
display, which the commands replace with their own.
"""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, Protocol, TypeVar

from .console import notice

Item = TypeVar("Item")


class Display(Protocol):
    """The part of rich's Progress that the library calls."""

    def add_task(self, description: str, *, total: float | None) -> Any: ...

    def update(self, task: Any, /, *, total: float = ..., completed: float = ...) -> None: ...

    def remove_task(self, task: Any, /) -> None: ...

    def track(
        self, items: Iterable[Item], total: float, /, *, description: str
    ) -> Iterable[Item]: ...


DisplayMaker = Callable[[str], AbstractContextManager[Display]]


class _OneLine:
    """Names the first task in a notice, and shows nothing more."""

    _named = False

    def add_task(self, description: str, *, total: float | None) -> None:
        if not self._named:
            notice(f"{description}.")
        self._named = True

    def update(self, task: None, /, *, total: float = 0, completed: float = 0) -> None:
        pass

    def remove_task(self, task: None, /) -> None:
        pass

    def track(self, items: Iterable[Item], total: float, /, *, description: str) -> Iterable[Item]:
        self.add_task(description, total=total)
        return items


_make_display: DisplayMaker | None = None


def progress_display(unit: str) -> AbstractContextManager[Display]:
    """A display for work that is counted in `unit`, such as "frames"."""
    return _make_display(unit) if _make_display else nullcontext(_OneLine())


def use_display(make_display: DisplayMaker | None) -> None:
    global _make_display
    _make_display = make_display


def with_this_display(job: Callable[[], Item]) -> Callable[[], Item]:
    """Wrap a job that is to be pickled, so that another process shows progress as this one does."""
    return partial(_run_with, _make_display, job)


def _run_with(make_display: DisplayMaker | None, job: Callable[[], Item]) -> Item:
    use_display(make_display)
    return job()
