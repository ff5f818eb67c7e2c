"""The .resume file, which holds all that a training run needs to go on."""

import io
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch

from mtu_export.internal import require_right_crc
from mtu_runtime import MtuError
from mtu_runtime.internal.files import write_whole

# Files of the first layout have no version, material or start. The last two then read as None.
FORMAT_VERSION = 2
_PARTS = ("step", "variant", "as_published", "objective", "averaged", "optimiser")
_ANOTHER_OUTPUT = "Choose another -o, or pass --overwrite to start again."


@dataclass(frozen=True)
class Origin:
    """What a run began from. It tells whether a command continues that run or asks for another."""

    variant: dict[str, Any]
    as_published: bool
    material: str | None  # its fingerprint
    start: str | None  # the digest of --checkpoint's weights, or "" for none


@dataclass(frozen=True)
class SavedRun:
    origin: Origin
    step: int
    objective: dict[str, Any]
    averaged: dict[str, Any]
    optimiser: dict[str, Any]


def save_run(run: SavedRun, path: Path) -> None:
    parts = vars(run).copy()
    origin = asdict(parts.pop("origin"))
    content = io.BytesIO()
    torch.save({"version": FORMAT_VERSION, **origin, **parts}, content)
    write_whole(path, content.getvalue())


def load_run(path: Path) -> SavedRun:
    try:
        require_right_crc(path)
        with path.open("rb") as file:
            saved = torch.load(file, map_location="cpu", weights_only=True)
        version = int(saved.get("version", 1))
        if version <= FORMAT_VERSION:
            step, variant, as_published, *states = (saved[part] for part in _PARTS)
            origin = Origin(variant, as_published, saved.get("material"), saved.get("start"))
            return SavedRun(origin, step, *states)
    except Exception:  # the unpickler raises whatever the bytes lead it to
        raise MtuError(
            f"'{path}' is damaged. Remove it to start again, or choose another -o."
        ) from None
    raise MtuError(
        f"'{path}' has format {version}, and this release reads up to {FORMAT_VERSION}. "
        "Upgrade mtu-deblur."
    )


def require_same_run(run: SavedRun, asked: Origin, steps: int, path: Path) -> None:
    """Refuse a command whose options would be ignored. New material may join an unfinished run."""
    saved = run.origin
    if (saved.variant, saved.as_published) != (asked.variant, asked.as_published):
        raise MtuError(
            f"'{path}' belongs to a run with another variant or recipe ({saved.variant}). "
            "Repeat that run's options, or choose another -o."
        )
    if asked.start and saved.start not in (None, asked.start):
        raise MtuError(
            f"'{path}' belongs to a run that did not start from this --checkpoint. "
            f"{_ANOTHER_OUTPUT}"
        )
    if run.step >= steps and saved.material not in (None, asked.material):
        raise MtuError(
            f"'{path}' belongs to a run that finished its {run.step} steps on other material, "
            f"so nothing would be learnt from this. {_ANOTHER_OUTPUT}"
        )
