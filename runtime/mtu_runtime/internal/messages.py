"""The wording and printing of messages, for code at any layer."""

from .._core.console import notice, printable
from .._core.errors import listed

__all__ = ["listed", "notice", "printable"]
