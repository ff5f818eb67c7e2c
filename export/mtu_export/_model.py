"""The MTU network (Son et al. 2022). Layer names are those of the published checkpoints."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from mtu_runtime.internal.model_format import CELL

from ._matching import Aligner


@dataclass(frozen=True)
class Variant:
    """The sizes and choices that tell one MTU network from another."""

    stacks: int = 2
    channels: int = 26
    blocks: int = 8
    match_every_stack: bool = False

    @property
    def motion_layers(self) -> int:
        return self.stacks if self.match_every_stack else 1

    @property
    def live_matches(self) -> int:
        """How many matches affect the output. The last stack's has no later stack to feed."""
        return min(self.motion_layers, self.stacks - 1)


class State(NamedTuple):
    """What one step hands to the next."""

    restored: Tensor
    detail: Tensor
    features: tuple[Tensor, ...]


class Step(NamedTuple):
    """A step's result, with the inner values that training needs for its losses."""

    state: State
    unclamped: Tensor
    displacements: tuple[Tensor, ...]  # Each motion layer gives one.
    # Each stack but the last hands the next its own detail and the last step's, warped.
    handovers: tuple[tuple[Tensor, Tensor], ...]


def _conv(inputs: int, outputs: int, kernel: int, stride: int, padding: int) -> nn.Sequential:
    return nn.Sequential(nn.Conv2d(inputs, outputs, kernel, stride, padding), nn.ReLU(True))


def _up_conv(inputs: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.ConvTranspose2d(inputs, outputs, 4, 2, 1), nn.ReLU(True))


class Stack(nn.Module):
    def __init__(self, channels: int, blocks: int) -> None:
        super().__init__()
        wide = 2 * channels
        self.enc1 = _conv(wide, channels, 5, 1, 2)
        self.enc2 = _conv(channels, channels, 3, 2, 1)
        self.enc3 = _conv(channels, wide, 3, 2, 1)
        self.RBs = nn.ModuleList(
            nn.Sequential(*_conv(wide, wide, 3, 1, 1), *_conv(wide, wide, 3, 1, 1))
            for _ in range(blocks)
        )
        self.RB_end = _conv(wide, wide, 3, 1, 1)
        self.dec1 = _up_conv(wide, channels)
        self.dec2 = _up_conv(channels, channels)

    def forward(self, own: Tensor, temporal: Tensor) -> Tensor:
        full = self.enc1(torch.cat([own, temporal], 1))
        half = self.enc2(full)
        quarter = refined = self.enc3(half)
        for block in self.RBs:
            refined = refined + block(refined)
        detail: Tensor = self.dec2(self.dec1(quarter + self.RB_end(refined)) + half) + full
        return detail


class Mtu(nn.Module):
    def __init__(self, variant: Variant) -> None:
        super().__init__()
        self.variant = variant
        channels = variant.channels
        self.base_conv = _conv(3, channels, 3, 1, 1)
        self.inp_prev_conv = _conv(15, channels, 3, 1, 1)
        self.HGs = nn.ModuleList(Stack(channels, variant.blocks) for _ in range(variant.stacks))
        self.motion_layer = nn.ModuleList(
            _conv(channels, 2 * channels, 5, CELL, 1) for _ in range(variant.motion_layers)
        )
        self.out = nn.Conv2d(channels, 3, 3, 1, 1)

    def forward(
        self,
        window: Sequence[Tensor],
        state: State | None = None,
        *,
        first: Tensor | None = None,
        aligner: Aligner | None = None,
    ) -> Step:
        """Restore the middle one of five B×3×H×W frames.

        With no `state`, every clip of the batch starts at this step. With one, `first` marks the
        clips that start here and so ignore it.
        """
        aligner = aligner or Aligner()

        def carried(previous: Tensor | None, own: Tensor) -> Tensor:
            if previous is None:
                return own
            return (
                previous if first is None else torch.where(first.view(-1, 1, 1, 1), own, previous)
            )

        frame = window[2]
        last_restored = carried(state.restored if state else None, frame)
        detail = structure = self.base_conv(frame)
        temporal = self.inp_prev_conv(torch.cat([*window[:2], last_restored, *window[3:]], 1))
        features, displacements, handovers = [], [], []
        for index, stack in enumerate(self.HGs):
            detail = stack(detail, temporal)
            if index < len(self.motion_layer):
                features.append(self.motion_layer[index](structure + detail))
                last_features = carried(state.features[index] if state else None, features[-1])
                displacements.append(aligner.match(features[-1], last_features))
            if index < len(self.HGs) - 1:
                last_detail = carried(state.detail if state else None, detail)
                temporal = aligner.warp(last_detail, displacements[-1])
                handovers.append((detail, temporal))
        unclamped = frame + self.out(detail)
        next_state = State(unclamped.clamp(0, 1), detail, tuple(features))
        return Step(next_state, unclamped, tuple(displacements), tuple(handovers))

    def run_clip(self, frames: Sequence[Tensor], aligner: Aligner | None = None) -> Iterator[Step]:
        return self.run_stream(frames.__getitem__, len(frames), aligner)

    @torch.no_grad()
    def run_stream(
        self, frame_at: Callable[[int], Tensor], length: int, aligner: Aligner | None = None
    ) -> Iterator[Step]:
        state = None
        for time in range(length):
            step = self([*map(frame_at, window_at(time, length))], state, aligner=aligner)
            state = step.state
            yield step


def window_at(time: int, length: int) -> list[int]:
    """The indices of the five frames that step `time` reads."""
    return [min(max(time + offset, 0), length - 1) for offset in range(-2, 3)]
