"""What a job needs of its output, be it a video or images."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Protocol

import av

from mtu_runtime.internal.messages import listed


class Encoder(Protocol):
    warnings: set[str]

    def encode(self, before: av.VideoFrame | None, after: av.VideoFrame) -> list[av.Packet]:
        """`before` is needed only for --compare. Packets may come late, and out of order."""

    def finish(self) -> list[av.Packet]:
        """Return the packets that are left, and close the encoder."""

    def close(self) -> None:
        """Free the encoder, and drop the frames inside it. A second call does nothing."""


@dataclass(frozen=True)
class Encoded:
    """The work that is done, from the first frame on."""

    folder: Path
    times: Sequence[int]  # of the packets, in their order
    packets: Callable[[], Iterator[av.Packet]]
    until: Fraction | None  # where the work ends in seconds, if the input goes on past that


class Output(Protocol):
    keeps_sizes: bool  # whether its frames may differ in size
    signature: str  # what two runs must share for their packets to be joined
    continues_format_1: bool  # False where release 0.1.0 made packets that ours cannot follow

    def announce(self) -> list[str]:
        """Decide what becomes of the other streams and the metadata, and return the notices."""

    def encoder(self, folder: Path, threads: int | None) -> Encoder:
        """Open an encoder, which may keep files in `folder`."""

    def join(self, encoded: Encoded, path: Path) -> list[str]:
        """Make the file, or a folder of images named 0, 1, 2... Return any further notices."""


def container_name(muxer: str) -> str:
    names = {"matroska": "Matroska", "webm": "WebM", "mpegts": "MPEG-TS", "yuv4mpegpipe": "Y4M"}
    return names.get(muxer, muxer.upper())


def loss_notice(losses: list[str], advice: str = "") -> list[str]:
    return [f"warning: The output loses {listed(losses)}.{advice}"] if losses else []
