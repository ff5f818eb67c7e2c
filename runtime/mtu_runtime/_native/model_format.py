"""The exported model's contract: tensor names, metadata and limits. See docs/model.md."""

import json
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

from .._core.errors import ModelError
from .library import check, library

FORMAT_VERSION = 1  # the one that we write; check_format_version() in the C++ says which we read
CELL = 4  # pixels along the side of a matched cell; a model's sides are multiples of it
SEARCH_RADIUS = 10  # cells that the matching searches in each direction
MATCH_WINDOW = 5  # cells along the side of the square over which it averages the scores
FRAME_INPUTS = tuple(f"frame_{index}" for index in range(5))
FIRST = "first"
RESTORED = "restored"
DISPLACEMENT = "displacement"
PLUGIN_NAMESPACE, PLUGIN_VERSION = "mtu", "1"
FULL_SIZE, QUARTER_SIZE = ("height", "width"), ("quarter_height", "quarter_width")
STORED_DIGEST = "mtu.stored_sha256"  # the metadata key; see Note [Which weights are checked]
EXPORT_AGAIN = "Make it again with mtu-export."


def resolved_shape(shape: Iterable[int | str], size: tuple[int, int]) -> list[int]:
    """Replace the named sides of a declared shape by their lengths at this height and width."""
    named = dict(zip(FULL_SIZE, size, strict=True))
    named |= {name: side // CELL for name, side in zip(QUARTER_SIZE, size, strict=True)}
    return [named[side] if isinstance(side, str) else side for side in shape]


@dataclass(frozen=True)
class ModelInfo:
    stacks: int
    channels: int
    blocks: int
    match_every_stack: bool
    precision: str  # fp16 or fp32
    state_pairs: dict[str, str]  # each input, and the output that feeds it at the next step
    weights_sha256: str

    def to_metadata(self) -> dict[str, str]:
        return {
            "mtu.format_version": str(FORMAT_VERSION),
            "mtu.stacks": str(self.stacks),
            "mtu.channels": str(self.channels),
            "mtu.blocks": str(self.blocks),
            "mtu.match_every_stack": json.dumps(self.match_every_stack),
            "mtu.precision": self.precision,
            "mtu.state_pairs": json.dumps(self.state_pairs),
            "mtu.weights_sha256": self.weights_sha256,
        }

    @classmethod
    def from_metadata(cls, metadata: Mapping[str, str], path: Path) -> "ModelInfo":
        version = metadata.get("mtu.format_version", "")
        check(library().mtu_check_format_version(os.fsencode(path), version.encode()))
        try:
            return cls(
                stacks=int(metadata["mtu.stacks"]),
                channels=int(metadata["mtu.channels"]),
                blocks=int(metadata["mtu.blocks"]),
                match_every_stack=metadata["mtu.match_every_stack"] == "true",
                precision=metadata["mtu.precision"],
                state_pairs=dict(json.loads(metadata["mtu.state_pairs"])),
                weights_sha256=metadata["mtu.weights_sha256"],
            )
        except (KeyError, TypeError, ValueError):
            raise ModelError(f"The metadata of '{path}' is damaged. {EXPORT_AGAIN}") from None
