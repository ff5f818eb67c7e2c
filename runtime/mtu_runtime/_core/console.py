"""Telling the user something on stderr, safely."""

import os
import re
import sys
from typing import TextIO

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


def notice(message: str) -> None:
    """Print one line on stderr."""
    write_or_drop(sys.stderr, printable(message) + "\n")


def printable(text: str) -> str:
    """Escape control characters, so that a file's name cannot break a line or steer a terminal."""
    line = _CONTROL.sub(lambda found: repr(found[0])[1:-1], text)
    return line.encode(errors="backslashreplace").decode()


def write_or_drop(stream: TextIO | None, text: str) -> None:
    """Write to a terminal that may have closed, which must not stop the work from being saved."""
    if stream is None:  # a program with no console has no stderr
        return
    try:
        stream.write(text)
        stream.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
