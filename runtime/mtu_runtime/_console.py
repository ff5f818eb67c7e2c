"""What all the commands share: notices, progress, option parsing and error reporting."""

import re
import sys
import warnings
from collections.abc import Callable
from typing import Any

import typer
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

from ._errors import MtuError

INTERRUPTED = 130  # the shell's status for Ctrl-C
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")

console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


def notice(message: str) -> None:
    """One line on stderr. A file name in it can neither break the line nor steer the terminal."""
    line = _CONTROL.sub(lambda found: repr(found[0])[1:-1], message)
    console.print(line.encode(errors="backslashreplace").decode())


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
        return Text(f"{rate:.2f} {self._unit}/s" if rate else f"-- {self._unit}/s")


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


def run_command(command: Callable[..., Any]) -> None:
    """Run a typer command, turning every expected failure into one line and a non-zero exit."""
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.command(context_settings={"help_option_names": ["-h", "--help"]})(command)
    warnings.showwarning = lambda message, *_, **__: notice(f"warning: {message}")
    try:
        app()
    except MtuError as error:
        notice(f"error: {error}")
        sys.exit(1)
    except MemoryError:
        notice("error: Out of memory. Close other programs, or use smaller frames.")
        sys.exit(1)
    except OSError as error:
        subject = f" ('{error.filename}')" if error.filename else ""
        notice(f"error: {error.strerror or error}{subject}. Check the path and its permissions.")
        sys.exit(1)
