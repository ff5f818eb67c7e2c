"""Safe writing, and what each operating system does in its own way."""

from .._core.platform import (
    HANG_UP,
    SEPARATORS,
    copy_file_times,
    is_link,
    is_terminal,
    keeping_priority,
    linked_library,
    replace,
    stopping,
    sync,
    sync_descriptor,
)

__all__ = [
    "HANG_UP",
    "SEPARATORS",
    "copy_file_times",
    "is_link",
    "is_terminal",
    "keeping_priority",
    "linked_library",
    "replace",
    "stopping",
    "sync",
    "sync_descriptor",
]
