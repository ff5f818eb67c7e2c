"""Running a model on a batch of tracks, whose patches move. See Note [Following patches]."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from mtu_export.internal import (
    RADIUS,
    SPAN,
    Aligner,
    Mtu,
    State,
    Step,
    best_displacement,
    normalise,
    scores_in_margin,
)
from mtu_runtime.internal.model_format import CELL

from .tracks import Sample, Track


class PatchAligner(Aligner):
    """Aligns patches that moved. Given a `sharpness`, it also keeps the motion loss."""

    def __init__(self, sample: Sample, guided: Tensor, sharpness: float | None = None) -> None:
        self._sample, self._guided, self._sharpness = sample, guided, sharpness
        self.losses: list[Tensor] = []

    def match(self, features: Tensor, previous_features: Tensor) -> Tensor:
        previous = _shifted(normalise(previous_features), self._sample.shift, RADIUS)
        scores = scores_in_margin(normalise(features), previous)
        truth = self._sample.flow.round().long()
        if self._sharpness is not None:
            self.losses.append(self._motion_loss(scores * self._sharpness, truth))
        matched = best_displacement(scores.detach())
        return torch.where(self._guided.view(-1, 1, 1, 1), truth.clamp(-RADIUS, RADIUS), matched)

    def warp(self, detail: Tensor, displacement: Tensor) -> Tensor:
        return super().warp(detail, displacement + self._sample.shift[..., None, None])

    def _motion_loss(self, scores: Tensor, truth: Tensor) -> Tensor:
        """Cross-entropy over the cells whose true match is in reach and inside the last patch."""
        cells = torch.arange(truth.shape[-1], device=truth.device)
        target = torch.stack(torch.meshgrid(cells, cells, indexing="xy")) + truth
        target = target + self._sample.shift[..., None, None]
        known = ((truth.abs() <= RADIUS) & (target >= 0) & (target < len(cells))).all(1)
        known &= ~self._sample.first.view(-1, 1, 1)
        label = ((truth[:, 1] + RADIUS) * SPAN + truth[:, 0] + RADIUS).where(known, -1)
        logits = scores.permute(0, 2, 3, 1).flatten(0, 2)
        total = F.cross_entropy(logits, label.flatten(), ignore_index=-1, reduction="sum")
        return total / label.numel()


class TrackRun:
    """A model's steps on some tracks, from the states in which it last left them."""

    def __init__(self, model: Mtu, tracks: Sequence[Track]) -> None:
        self._model, self._tracks = model, tracks
        self._state = _gathered([track.states.get(model) for track in tracks])

    def step(self, window: Sequence[Tensor], sample: Sample, aligner: PatchAligner) -> Step:
        state = self._state
        if state:
            state = state._replace(restored=_carried(state.restored, window[1], sample.shift))
        first = sample.first if sample.first.any() else None
        step: Step = self._model(window, state, first=first, aligner=aligner)
        self._state = step.state
        return step

    def leave_states(self) -> None:
        """Gives each track its part of the state, for its next turn."""
        state = self._state
        assert state is not None
        for index, track in enumerate(self._tracks):
            restored, detail, *features = (
                tensor[index : index + 1].detach() for tensor in (*state[:2], *state.features)
            )
            track.states[self._model] = State(restored, detail, tuple(features))


def _gathered(states: Sequence[State | None]) -> State | None:
    """One batch of states. A new track borrows another's, which its first-frame flag discards."""
    filler = next((state for state in states if state), None)
    if filler is None:
        return None
    restored, detail, features = zip(*(state or filler for state in states), strict=True)
    joined = tuple(_batched(layer) for layer in zip(*features, strict=True))
    return State(_batched(restored), _batched(detail), joined)


def _batched(tensors: Sequence[Tensor]) -> Tensor:
    """Concatenate, channels last. A batch of one does not say which layout it has."""
    return torch.cat([tensor.permute(0, 2, 3, 1) for tensor in tensors]).permute(0, 3, 1, 2)


def _shifted(previous: Tensor, shift: Tensor, margin: int) -> Tensor:
    """Each patch of the last step, as seen from this step's place, with a margin of zeros."""
    reach = int(shift.abs().max())
    height, width = (side + 2 * margin for side in previous.shape[-2:])
    padded = F.pad(previous, [margin + reach] * 4)
    corners = (shift + reach).tolist()
    views = [
        padded[i : i + 1, :, y : y + height, x : x + width] for i, (x, y) in enumerate(corners)
    ]
    return _batched(views)


def _carried(restored: Tensor, blurry: Tensor, shift: Tensor) -> Tensor:
    """The last restored frame at this step's place; its blurry frame where the patch never was."""
    covered = _shifted(torch.ones_like(restored[:, :1]), CELL * shift, 0).bool()
    merged = torch.where(covered, _shifted(restored.detach(), CELL * shift, 0), blurry)
    return merged.contiguous(memory_format=torch.channels_last)
