"""What the user asked for, as it applies to each video."""

from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Final, Literal

from mtu_runtime.internal.sessions import FrameOptions

from .._read.opening import open_source
from .._read.source import Excerpt, Source
from .._write.destination import open_output
from .._write.encoders import Quality
from .._write.output import Output

AUTO: Final = "auto"


@dataclass(frozen=True)
class JobOptions:
    # These decide the output's frames, so two runs must agree on them to share their work.
    excerpt: Excerpt
    rate: Fraction | None
    deinterlace: bool
    quality: Quality
    compare: bool
    scene_cuts: bool
    scale: float | Literal["auto"] | None  # It becomes a number once it is settled for a video.
    strength: float
    skip_still: bool

    # These say how files are handled, and may change between runs.
    overwrite: bool
    restart: bool
    keep_date: bool
    work_folder: Path | None

    @property
    def frame_options(self) -> FrameOptions:
        assert isinstance(self.scale, float)
        return FrameOptions(scale=self.scale, strength=self.strength)

    def open_source(self, name: str) -> Source:
        return open_source(name, self.excerpt, self.rate, deinterlace=self.deinterlace)

    def open_output(self, source: Source, suffix: str, gpu: int) -> Output:
        return open_output(source, suffix, self.quality, compare=self.compare, gpu=gpu)

    def stored(self) -> dict[str, str]:
        """The options that decide the frames, as a progress folder stores them.

        The names and the spelling of the values are part of that format. An option that is added
        later appears only when it is given, so that older progress still matches.
        """
        values: dict[str, object] = {
            "--start": self.excerpt.start,
            "--duration": self.excerpt.duration,
            **self.quality.as_options(),
            "--fps": self.rate,
            "--scene-cuts": self.scene_cuts,
            "--compare": self.compare,
            "--scale": self.scale,
            "--strength": self.strength,
        }
        if self.deinterlace:
            values["--deinterlace"] = True
        if self.skip_still:
            values["--skip-still"] = True
        return {name: str(value) for name, value in values.items()}
