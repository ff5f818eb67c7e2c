"""Running an exported model and PyTorch side by side, each on its own state."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import cycle, pairwise

import numpy as np
import torch

from mtu_runtime import Engine
from mtu_runtime.internal.checking import Tolerances, decibels, state_outputs, steps_of
from mtu_runtime.internal.model_format import DISPLACEMENT, RESTORED

from .._matching import Aligner, best_displacement, scores
from .._model import Mtu, Step, Variant
from .._operator_check import right_cells, wrong_cells


@dataclass(frozen=True)
class FrameResult:
    psnr: float
    max_error: float
    state_snr: dict[str, float]
    wrong_cells: int


class _FollowingTies(Aligner):
    """Takes the exported model's displacement wherever that is as good as PyTorch's own.

    Rounding decides between two nearly equal matches, and either is right. But they warp different
    pixels, which would otherwise count as an error of the frame.
    """

    def __init__(self, variant: Variant, slack: float) -> None:
        self.exported: np.ndarray | None = None  # This step's displacement, from the last match.
        self._slack = slack
        self._is_exported = cycle(
            index == variant.live_matches - 1 for index in range(variant.motion_layers)
        )

    def match(self, features: torch.Tensor, previous_features: torch.Tensor) -> torch.Tensor:
        all_scores = scores(features, previous_features)
        own = best_displacement(all_scores)
        if not next(self._is_exported) or self.exported is None:
            return own
        tied = right_cells(all_scores, self.exported, self._slack)
        return torch.where(tied[:, None], torch.tensor(self.exported), own)


def compare_sequence(
    engine: Engine,
    model: Mtu,
    frames: Sequence[np.ndarray],
    cuts: Sequence[int],
    tolerances: Tolerances,
) -> Iterator[FrameResult]:
    """Compare each step. PyTorch starts afresh at `cuts`, which the engine must find by itself.

    The frames are FP32, and their sides are multiples of four.
    """
    tensors = [torch.from_numpy(frame[None]).permute(0, 3, 1, 2) for frame in frames]
    names = [name for name in state_outputs(engine) if name != RESTORED]
    exported = steps_of(engine, frames, [*names, DISPLACEMENT] if names else [], scene_cuts=True)
    own_features = torch.empty(0)
    aligner = _FollowingTies(model.variant, tolerances.score_slack)
    steps = _steps(model, tensors, cuts, aligner)
    for _, (restored, outputs) in zip(frames, exported, strict=True):
        aligner.exported = outputs.get(DISPLACEMENT)
        last, step = next(steps)
        difference = restored - step.state.restored[0].permute(1, 2, 0).numpy()
        expected = {"detail": step.state.detail}
        expected |= {f"features_{index}": value for index, value in enumerate(step.state.features)}
        snr = {
            name: _state_snr(outputs[name], value.numpy())
            for name, value in expected.items()
            if name in outputs
        }
        wrong = 0
        if DISPLACEMENT in outputs:
            match = model.variant.live_matches - 1
            now, before = step.state.features[match], last.state.features[match]
            if match:
                # A tie in an earlier stack's match may rightly fall either way, and changes these
                # features. So this match is judged on the exported model's own features, which
                # the limit on the state keeps near PyTorch's.
                now = torch.tensor(outputs[f"features_{match}"])
                before, own_features = now if last is step else own_features, now
            wrong = wrong_cells(scores(now, before), outputs[DISPLACEMENT], tolerances.score_slack)
        yield FrameResult(
            decibels(difference, 1),
            float(np.abs(np.nan_to_num(difference, nan=1)).max()),
            snr,
            wrong,
        )


def _steps(
    model: Mtu, frames: Sequence[torch.Tensor], cuts: Sequence[int], aligner: Aligner
) -> Iterator[tuple[Step, Step]]:
    """Pairs of the last step and this one. A shot's first step is paired with itself."""
    for start, end in pairwise([0, *cuts, len(frames)]):
        last = None
        for step in model.run_clip(frames[start:end], aligner):
            yield last or step, step
            last = step


def _state_snr(got: np.ndarray, expected: np.ndarray) -> float:
    """The ratio of signal to error in dB. The channels that a plan adds must be zero."""
    padded = np.pad(expected, [(0, 0), (0, got.shape[1] - expected.shape[1]), (0, 0), (0, 0)])
    return decibels(got - padded, float(np.mean(np.square(padded))))


def growth(results: Sequence[FrameResult], tolerances: Tolerances) -> float:
    """The rise of the error in dB, from the first third of the frames to the last.

    Changes far inside the tolerance count as none.
    """
    third = max(len(results) // 3, 1)
    levels = [min(result.psnr, tolerances.psnr + 25) for result in results]
    return float(np.mean(levels[:third]) - np.mean(levels[-third:]))


def failures(results: Sequence[FrameResult], tolerances: Tolerances) -> Iterator[str]:
    if (worst := min(result.psnr for result in results)) < tolerances.psnr:
        yield f"a frame is {worst:.1f} dB from PyTorch, under {tolerances.psnr} dB"
    for name in results[0].state_snr:
        if (worst := min(result.state_snr[name] for result in results)) < tolerances.state_snr:
            yield (
                f"the state {name} is {worst:.1f} dB from PyTorch, under {tolerances.state_snr} dB"
            )
    if wrong := sum(result.wrong_cells for result in results):
        yield f"{wrong} cells chose a displacement that is not the best"
    if (rise := growth(results, tolerances)) > tolerances.growth:
        yield f"the error grows by {rise:.1f} dB, over {tolerances.growth} dB"
