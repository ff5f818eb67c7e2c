"""All that decides an output's frames. Two runs that agree on it may share their work."""

import dataclasses
import hashlib
import os
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Final, Literal

import av

from mtu_runtime import __version__
from mtu_runtime.internal.commands import require_model_file
from mtu_runtime.internal.sessions import FrameOptions, is_plan
from mtu_weights import DEFAULT_MODEL

from .._read.clock import Excerpt
from .._read.source import Source
from .._write.encoders import Quality

AUTO: Final = "auto"
_SAMPLES, _SAMPLE_BYTES = 16, 1 << 16


@dataclass(frozen=True)
class JobOptions:
    """The options that apply to each video."""

    excerpt: Excerpt
    rate: Fraction | None
    quality: Quality
    compare: bool
    scene_cuts: bool
    scale: float | Literal["auto"] | None  # a number, once it is settled for a video
    strength: float

    @property
    def frame_options(self) -> FrameOptions:
        assert isinstance(self.scale, float)
        return FrameOptions(scale=self.scale, strength=self.strength)

    def stored(self) -> dict[str, str]:
        """By the user's names for them."""
        quality = dataclasses.asdict(self.quality)
        quality["pix-fmt"] = quality.pop("pixel_format")
        others: dict[str, object] = {"fps": self.rate, "scene-cuts": self.scene_cuts}
        others |= {"compare": self.compare, "scale": self.scale, "strength": self.strength}
        given = dataclasses.asdict(self.excerpt) | quality | others
        return {f"--{name}": str(value) for name, value in given.items()}


def software() -> str:
    """Another release may write other headers, which the segments must share."""
    return f"mtu-deblur {__version__} with PyAV {av.__version__}"


def model_digest(model: Path | None) -> str:
    path = model or DEFAULT_MODEL
    if is_plan(path) and not path.exists() and path.with_suffix(".onnx").exists():
        path = path.with_suffix(".onnx")
    require_model_file(path, "model")
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def content_digest(path: Path) -> str:
    """From the size and from samples throughout, so that it is quick at any size."""
    with path.open("rb") as file:
        size = file.seek(0, os.SEEK_END)
        digest = hashlib.sha256(str(size).encode())
        for index in range(_SAMPLES):
            file.seek(max(size - _SAMPLE_BYTES, 0) * index // (_SAMPLES - 1))
            digest.update(file.read(_SAMPLE_BYTES))
    return digest.hexdigest()


def input_digest(source: Source) -> str:
    """The time of the last change catches an edit between the samples."""
    digest = hashlib.sha256(content_digest(source.files[0]).encode())
    for file in source.files:
        status = file.stat()
        digest.update(f"{status.st_size} {status.st_mtime_ns} ".encode())
    return digest.hexdigest()
