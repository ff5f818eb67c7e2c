"""Reading and writing files so that nothing is lost."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .errors import ModelError, MtuError
from .platform import replace, sync


def require_model_file(path: Path, kind: str) -> None:
    """Refuse a model or checkpoint that is missing, a folder, unreadable or empty."""
    try:
        with path.open("rb") as file:
            empty = not file.read(1)
    except OSError as error:
        raise ModelError(
            f"Cannot open the {kind} '{path}': {error.strerror}. Check the path."
        ) from None
    if empty:
        raise ModelError(f"The {kind} '{path}' is empty. Copy or make it again.")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary name that becomes `path` only if the block succeeds."""
    temporary = path.with_name(f".mtu-{secrets.token_hex(6)}.tmp")
    try:
        yield temporary
        sync(temporary)
        replace(temporary, path)
    except OSError as error:
        raise MtuError(
            f"Cannot write '{path}': {error.strerror}. Choose a folder that exists, "
            "is writable and has free space."
        ) from None
    finally:
        if os.path.lexists(temporary):
            temporary.unlink()


def write_whole(path: Path, content: bytes) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(content)
