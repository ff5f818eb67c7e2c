"""The losses of one training step: on the output, on earlier stacks, and on the motion."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from mtu_export.internal import Mtu

from .recipe import Recipe
from .track_run import PatchAligner, TrackRun
from .tracks import Sample, Track

# Errors under this (36 dB) count for little, or sharp clips would make the network timid.
_ERROR_FLOOR = 0.015
# This floor is lower (50 dB), so that harm counts in dark and nearly sharp frames too.
_HARM_FLOOR = 0.003
# Harm under this (0.9 dB) counts for less, or the network would not dare to touch mild blur.
_SLIGHT_HARM = 0.1
# Much of a sharp frame cannot be told from its blur, and is only noise to learn from. A teacher's
# result lacks that part, so it makes up this share of the target.
_TEACHER_SHARE = 0.5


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

    def forward(
        self, tracks: Sequence[Track], guided: Tensor, teacher: Mtu | None
    ) -> dict[str, Tensor]:
        """Advance the tracks. Returns the `total` loss and its parts, by name."""
        recipe = self._recipe
        run = TrackRun(self.model, tracks)
        taught = TrackRun(teacher, tracks) if teacher else None
        errors, harms = [], []
        for remaining in reversed(range(recipe.unroll)):
            columns = zip(*(track.advance() for track in tracks), strict=True)
            sample = Sample(*(torch.stack(column).to(guided.device) for column in columns))
            window = [
                f.contiguous(memory_format=torch.channels_last) for f in sample.window.unbind(1)
            ]
            # The lesser losses are costly, so only the last frame of a step bears them.
            aligner = PatchAligner(sample, guided, None if remaining else recipe.motion_sharpness)
            step = run.step(window, sample, aligner)
            target = sample.sharp
            if taught:
                lesson = taught.step(window, sample, PatchAligner(sample, guided)).unclamped
                target = _taught_target(lesson, window[2], sample.sharp)
            errors.append(self._error(step.unclamped, target))
            harms.append(_harm(step.unclamped, window[2], sample.sharp))
        output, motion = torch.stack(errors).mean(), torch.stack(aligner.losses).sum()
        harm = torch.stack(harms).mean()
        total = output + recipe.harm_weight * harm + recipe.motion_weight * motion
        for head, handover in zip(self.deblur_layer, step.handovers, strict=True):
            early = window[2] + head(torch.cat(handover, 1))
            total = total + recipe.earlier_stack_weight * self._error(early, sample.sharp)
        run.leave_states()
        if taught:
            taught.leave_states()
        return {"total": total, "output": output, "harm": harm, "motion": motion}

    def _error(self, restored: Tensor, sharp: Tensor) -> Tensor:
        if self._recipe.as_published:
            return F.l1_loss(restored, sharp)
        # An RMS error serves PSNR, and taking it by patch lets mild blur count as much as heavy.
        return _rms(restored - sharp, _ERROR_FLOOR).mean()


def _taught_target(lesson: Tensor, blurry: Tensor, sharp: Tensor) -> Tensor:
    """A patch that the teacher made worse keeps its sharp target, or the fault would be taught."""
    helps = _rms(lesson - sharp, 0) < _rms(blurry - sharp, 0)
    return sharp.lerp(lesson, _TEACHER_SHARE * helps.view(-1, 1, 1, 1))


def _harm(restored: Tensor, blurry: Tensor, sharp: Tensor) -> Tensor:
    """How much worse than its input each patch came out. One spoilt frame outweighs many gains."""
    # This is a ratio, as decibels are. A difference would overlook the faint frames of a fade.
    growth = _rms(restored - sharp, _HARM_FLOOR) / _rms(blurry - sharp, _HARM_FLOOR)
    harm = F.relu(growth.log())
    return F.smooth_l1_loss(harm, torch.zeros_like(harm), beta=_SLIGHT_HARM)


def _rms(difference: Tensor, floor: float) -> Tensor:
    return (difference.square().mean((1, 2, 3)) + floor**2).sqrt()
