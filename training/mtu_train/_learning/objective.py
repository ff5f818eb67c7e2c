"""The losses of one training step: on the output, on earlier stacks, and on the motion."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from mtu_export.internal import (
    RADIUS,
    SPAN,
    Aligner,
    Mtu,
    State,
    best_displacement,
    normalise,
    scores_in_margin,
)
from mtu_runtime.internal.model_format import CELL

from .recipe import Recipe
from .tracks import Sample, Track

# Errors under this (36 dB) count for little, or sharp clips would make the network timid.
_ERROR_FLOOR = 0.015
# This floor is lower (46 dB), so that harm counts in dark and nearly sharp frames too.
_HARM_FLOOR = 0.005


class _PatchAligner(Aligner):
    """Aligns patches that moved (see Note [Following patches]), and keeps the motion loss."""

    def __init__(self, sample: Sample, guided: Tensor, sharpness: float | None) -> None:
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


class Objective(nn.Module):
    """The model, with the training-only layers that turn earlier stacks' features into pictures."""

    def __init__(self, model: Mtu, recipe: Recipe) -> None:
        super().__init__()
        self.model, self._recipe = model, recipe
        variant = model.variant
        heads = [nn.Conv2d(2 * variant.channels, 3, 3, 1, 1) for _ in range(variant.stacks - 1)]
        self.deblur_layer = nn.ModuleList(heads)
        for parameter in self.deblur_layer.parameters():
            nn.init.zeros_(parameter)

    def forward(self, tracks: Sequence[Track], guided: Tensor) -> dict[str, Tensor]:
        """Advance the tracks. Returns the `total` loss and its parts, by name."""
        recipe = self._recipe
        state = _gathered([track.state for track in tracks])
        errors, harms = [], []
        for remaining in reversed(range(recipe.unroll)):
            columns = zip(*(track.advance() for track in tracks), strict=True)
            sample = Sample(*(torch.stack(column).to(guided.device) for column in columns))
            window = [
                f.contiguous(memory_format=torch.channels_last) for f in sample.window.unbind(1)
            ]
            if state:
                state = state._replace(restored=_carried(state.restored, window[1], sample.shift))
            # The lesser losses are costly, so only the last frame of a step bears them.
            aligner = _PatchAligner(sample, guided, None if remaining else recipe.motion_sharpness)
            first = sample.first if sample.first.any() else None
            step = self.model(window, state, first=first, aligner=aligner)
            state = step.state
            errors.append(self._error(step.unclamped, sample.sharp))
            harms.append(_harm(step.unclamped, window[2], sample.sharp))
        output, motion = torch.stack(errors).mean(), torch.stack(aligner.losses).sum()
        harm = torch.stack(harms).mean()
        total = output + recipe.harm_weight * harm + recipe.motion_weight * motion
        for head, handover in zip(self.deblur_layer, step.handovers, strict=True):
            early = window[2] + head(torch.cat(handover, 1))
            total = total + recipe.earlier_stack_weight * self._error(early, sample.sharp)
        assert state is not None
        for index, track in enumerate(tracks):
            restored, detail, *features = (
                tensor[index : index + 1].detach() for tensor in (*state[:2], *state.features)
            )
            track.state = State(restored, detail, tuple(features))
        return {"total": total, "output": output, "harm": harm, "motion": motion}

    def _error(self, restored: Tensor, sharp: Tensor) -> Tensor:
        if self._recipe.as_published:
            return F.l1_loss(restored, sharp)
        # An RMS error serves PSNR, and taking it by patch lets mild blur count as much as heavy.
        return _rms(restored - sharp, _ERROR_FLOOR).mean()


def _harm(restored: Tensor, blurry: Tensor, sharp: Tensor) -> Tensor:
    """How much worse than its input each patch came out. One spoilt frame outweighs many gains."""
    return F.relu(_rms(restored - sharp, _HARM_FLOOR) - _rms(blurry - sharp, _HARM_FLOOR)).mean()


def _rms(difference: Tensor, floor: float) -> Tensor:
    return (difference.square().mean((1, 2, 3)) + floor**2).sqrt()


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
