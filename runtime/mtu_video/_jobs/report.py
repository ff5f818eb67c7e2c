"""What a job tells the user when it ends."""

import errno
from dataclasses import asdict, dataclass, field
from typing import Self

import av

from mtu_runtime.internal.commands import describe_error

STAGES = ("decode", "to_rgb", "model", "add_change", "encode", "join")
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# A side of the model is called the limit only if it took this much longer than the model did.
_LIMITING_RATIO, _LIMITING_SECONDS = 1.25, 2
_DECODING_REMEDY = "--jobs decodes several parts at once, and a faster disk may help too."
_GPU_ENCODING_REMEDY = "Try --codec h264_nvenc or hevc_nvenc, or a faster --preset."
_ENCODING_REMEDY = "Try a faster --preset or --codec, or --jobs if there are cores to spare."


@dataclass
class Usage:
    """What ran the model in this run, and for how many seconds each stage was busy."""

    engine: str = ""
    devices: set[str] = field(default_factory=set)
    fallbacks: list[str] = field(default_factory=list)  # Why a faster device was not used.
    stages: dict[str, float] = field(default_factory=lambda: dict.fromkeys(STAGES, 0.0))

    def add(self, other: Self) -> None:
        self.engine = other.engine
        self.devices |= other.devices
        self.fallbacks += [line for line in other.fallbacks if line not in self.fallbacks]
        for stage, seconds in other.stages.items():
            self.stages[stage] += seconds

    def limit(self) -> str | None:
        """A sentence with the remedy, if decoding or encoding kept the model waiting."""
        model = self.stages["model"]
        decoding = self.stages["decode"] + self.stages["to_rgb"]
        encoding = self.stages["add_change"] + self.stages["encode"]
        slowest = max(decoding, encoding)
        if slowest < max(model * _LIMITING_RATIO, model + _LIMITING_SECONDS):
            return None
        if decoding > encoding:
            side, remedy = "Decoding", _DECODING_REMEDY
        else:
            side = "Encoding"
            remedy = (
                _GPU_ENCODING_REMEDY if self.devices & {"cuda", "tensorrt"} else _ENCODING_REMEDY
            )
        return (
            f"{side} was the limit: it took {slowest:.1f} s, and the model {model:.1f} s. {remedy}"
        )


@dataclass(frozen=True)
class LiveFigures:
    """The delays run from a frame's arrival to its sending, in seconds. A file has none."""

    dropped: int
    reconnections: int
    median_delay: float | None
    p99_delay: float | None

    def __str__(self) -> str:
        text = f"Dropped {self.dropped} frames."
        if self.median_delay is not None:
            text += f" Delay: median {self.median_delay:g} s, 99th percentile {self.p99_delay:g} s."
        return text + (f" Reconnections: {self.reconnections}." if self.reconnections else "")


@dataclass
class Report:
    input: str
    output: str | None
    status: str  # One of done, skipped, failed and interrupted.
    frames: int = 0
    seconds: float = 0
    warnings: list[str] = field(default_factory=list)
    message: str | None = None  # Why the job is not done, and what was kept.
    skipped_frames: int | None = None  # Those of `frames` that were still, if any were sought.
    frames_before: int = 0  # Earlier runs did these.
    usage: Usage = field(default_factory=Usage)
    live: LiveFigures | None = None

    @property
    def outcome(self) -> str:
        return self.message or self.summary

    @property
    def summary(self) -> str:
        rate = (self.frames - self.frames_before) / max(self.seconds, 1e-9)
        engine = f" ({self.usage.engine})" if self.usage.engine else ""
        summary = f"Wrote {self.frames} frames to '{self.output}' at {rate:.2f} frames/s{engine}."
        if self.skipped_frames is not None:
            summary += f" Skipped {self.skipped_frames} of them as still."
        return " ".join(
            filter(None, [summary, str(self.live) if self.live else self.usage.limit()])
        )

    def as_json(self) -> dict[str, object]:
        return {
            "output": self.output,
            "frames": self.frames,
            "skipped_frames": self.skipped_frames,
            "seconds": self.seconds,
            "warnings": self.usage.fallbacks + self.warnings,
            "device": ", ".join(sorted(self.usage.devices)) or None,
            "engine": self.usage.engine or None,
            "stages": self.usage.stages,
            **(asdict(self.live) if self.live else {}),
        }


def describe_write_failure(error: Exception, name: str, option: str = "-o") -> str:
    """Describe any error. A full disk or a closed pipe is put down to `name`, set by `option`."""
    if is_disk_full(error) or isinstance(error, BrokenPipeError):
        assert isinstance(error, OSError | av.FFmpegError)
        remedy = "Free some space" if is_disk_full(error) else "Check the program that reads it"
        return f"Cannot write '{name}': {error.strerror}. {remedy}, or choose another {option}."
    return describe_error(error)


def is_disk_full(error: Exception | None) -> bool:
    return isinstance(error, OSError | av.FFmpegError) and error.errno in _DISK_FULL
