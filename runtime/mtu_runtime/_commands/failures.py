"""How a command reports a failure."""

import os
import traceback

from .._core.errors import MtuError
from .._core.files import advice_for

INTERRUPTED = 130  # the shell's status for Ctrl-C
_DEBUG = "MTU_DEBUG"


def is_debugging() -> bool:
    return bool(os.environ.get(_DEBUG))


def describe_error(error: Exception) -> str:
    """Put any failure in one line. With MTU_DEBUG set, its traceback is printed too."""
    if is_debugging():
        traceback.print_exception(error)
    if isinstance(error, MtuError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Out of memory. Close other programs, or use smaller frames."
    if isinstance(error, OSError):
        subject = f" ('{error.filename}')" if error.filename else ""
        return f"{error.strerror or error}{subject}. {advice_for(error)}"
    return f"An unforeseen {type(error).__name__}: {error}. Set {_DEBUG}=1 to see the details."
