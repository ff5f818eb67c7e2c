"""The progress bars of all the commands."""

import sys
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

from .._core.console import write_or_drop


class _RealStderr:
    """Stands for stderr itself while a bar is shown.

    rich then puts a proxy in sys.stderr, which prints each notice above the bar.
    """

    def __getattr__(self, name: str) -> Any:
        if name == "rich_proxied_file":  # rich would write to that file, and not through us
            raise AttributeError(name)
        return getattr(self._file(), name)

    def write(self, text: str) -> None:
        write_or_drop(self._file(), text)

    def _file(self) -> Any:
        return getattr(sys.stderr, "rich_proxied_file", sys.stderr)


_console = Console(
    file=cast(IO[str], _RealStderr()), markup=False, highlight=False, emoji=False, soft_wrap=True
)


class _RateColumn(ProgressColumn):
    def __init__(self, unit: str) -> None:
        super().__init__()
        self._unit = unit

    def render(self, task: Task) -> Text:
        rate = task.completed / task.finished_time if task.finished_time else task.speed
        unit = task.fields.get("unit", self._unit)
        if not unit:
            return Text()
        return Text(f"{rate:.2f} {unit}/s" if rate else f"-- {unit}/s")


def progress_bar(unit: str) -> Progress:
    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        _RateColumn(unit),
        TimeRemainingColumn(elapsed_when_finished=True),
        console=_console,
        redirect_stdout=False,
        refresh_per_second=4,
    )
