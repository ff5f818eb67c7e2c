"""What all the commands share: notices, progress, option parsing and error reporting."""

import os
import re
import sys
import traceback
from typing import IO, Any, cast

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    ProgressColumn,
    Task,
    TextColumn,
    TimeRemainingColumn,
)
from rich.text import Text

from .errors import MtuError

INTERRUPTED = 130  # the shell's status for Ctrl-C
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")
_DEBUG = "MTU_DEBUG"


class _Stderr:
    """A terminal that has been closed must not stop the work from being saved."""

    def __getattr__(self, name: str) -> Any:
        if name == "rich_proxied_file":  # rich would write to that, and not to us
            raise AttributeError(name)
        return getattr(self._file(), name)

    def write(self, text: str) -> None:
        try:
            self._file().write(text)
            self._file().flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), self._file().fileno())

    def _file(self) -> Any:
        return getattr(sys.stderr, "rich_proxied_file", sys.stderr)


console = Console(
    file=cast(IO[str], _Stderr()), markup=False, highlight=False, emoji=False, soft_wrap=True
)


def notice(message: str) -> None:
    """One line on stderr."""
    console.print(printable(message))


def printable(text: str) -> str:
    """So that a file name can neither break the line nor steer the terminal."""
    line = _CONTROL.sub(lambda found: repr(found[0])[1:-1], text)
    return line.encode(errors="backslashreplace").decode()


def parse_size(text: str) -> tuple[int, int]:
    """Width and height from WxH."""
    found = re.fullmatch(r"([1-9][0-9]{0,8})[xX×]([1-9][0-9]{0,8})", text.strip())
    if not found:
        raise MtuError(f"--size is '{text}'. Give a width and a height, such as 1280x720.")
    return int(found[1]), int(found[2])


class _RateColumn(ProgressColumn):
    def __init__(self, unit: str) -> None:
        super().__init__()
        self._unit = unit

    def render(self, task: Task) -> Text:
        rate = task.completed / task.finished_time if task.finished_time else task.speed
        unit = task.fields.get("unit", self._unit)
        return Text(unit and (f"{rate:.2f} {unit}/s" if rate else f"-- {unit}/s"))


def progress_bar(unit: str) -> Progress:
    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        _RateColumn(unit),
        TimeRemainingColumn(elapsed_when_finished=True),
        console=console,
        redirect_stdout=False,
        refresh_per_second=4,
    )


def is_debugging() -> bool:
    return bool(os.environ.get(_DEBUG))


def describe(error: Exception) -> str:
    """One line for any failure. With MTU_DEBUG set, its traceback is printed too."""
    if is_debugging():
        traceback.print_exception(error)
    if isinstance(error, MtuError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Out of memory. Close other programs, or use smaller frames."
    if isinstance(error, OSError):
        subject = f" ('{error.filename}')" if error.filename else ""
        return f"{error.strerror or error}{subject}. Check the path and its permissions."
    return f"An unforeseen {type(error).__name__}: {error}. Set {_DEBUG}=1 to see the details."
