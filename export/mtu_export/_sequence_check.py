"""Running an exported model and PyTorch side by side, each on its own state."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import chain

import numpy as np
import torch

from mtu_runtime import Engine
from mtu_runtime._clip import Clip
from mtu_runtime._format import DISPLACEMENT, RESTORED
from mtu_runtime._frames import host_frame

from ._matching import scores
from ._model import Mtu, Step
from ._operator_check import wrong_cells

_BEST_DB = 200.0  # stands for no difference, which JSON cannot write as infinity
_LEAST_ERROR = 10 ** (-_BEST_DB / 10)


@dataclass(frozen=True)
class Tolerances:
    psnr: float  # of each frame, in dB
    state_snr: float  # of each state tensor against its own power, in dB
    score_slack: float  # how far below the best score a chosen displacement may be
    growth: float = 20  # dB that the error may rise from the clip's first third to its last


FP32 = Tolerances(psnr=70, state_snr=40, score_slack=1e-4)
FP16 = Tolerances(psnr=50, state_snr=20, score_slack=5e-3)  # see docs/commands.md for the basis


@dataclass(frozen=True)
class FrameResult:
    psnr: float
    max_error: float
    state_snr: dict[str, float]
    wrong_cells: int


def compare_sequence(
    engine: Engine, model: Mtu, frames: Sequence[np.ndarray], tolerances: Tolerances
) -> Iterator[FrameResult]:
    """`frames` are float32, with sides that are multiples of four."""
    tensors = [torch.from_numpy(frame[None]).permute(0, 3, 1, 2) for frame in frames]
    names = [name for name in engine._backend.info.state_pairs.values() if name != RESTORED]
    exported = steps_of(engine, frames, [*names, DISPLACEMENT] if names else [])
    last: Step | None = None
    for step, (restored, outputs) in zip(model.run_clip(tensors), exported, strict=True):
        difference = restored - step.state.restored[0].permute(1, 2, 0).numpy()
        expected = {"detail": step.state.detail}
        expected |= {f"features_{index}": value for index, value in enumerate(step.state.features)}
        snr = {
            name: _decibels(outputs[name] - value.numpy(), float(value.square().mean()))
            for name, value in expected.items()
            if name in outputs
        }
        wrong = 0
        if DISPLACEMENT in outputs:
            match = model.variant.live_matches - 1
            all_scores = scores(step.state.features[match], (last or step).state.features[match])
            wrong = wrong_cells(all_scores, outputs[DISPLACEMENT], tolerances.score_slack)
        yield FrameResult(
            _decibels(difference, 1),
            float(np.abs(np.nan_to_num(difference, nan=1)).max()),
            snr,
            wrong,
        )
        last = step


def growth(results: Sequence[FrameResult], tolerances: Tolerances) -> float:
    """The rise of the error in dB. Changes far inside the tolerance count as none."""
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


def steps_of(
    engine: Engine, frames: Iterable[np.ndarray], outputs: Sequence[str]
) -> Iterator[tuple[np.ndarray, dict[str, np.ndarray]]]:
    """Each restored frame with its step's other outputs, which a Session keeps to itself."""
    checked = map(host_frame, frames)
    first = next(checked)
    with closing(engine._backend.open(first.form)) as stream:
        clip = Clip(stream, scene_cuts=False)
        for pending in chain(map(clip.add, chain([first], checked)), clip.finish()):
            if pending:
                yield pending(), {name: stream.read(name) for name in outputs}


def _decibels(difference: np.ndarray, power: float) -> float:
    error = float(np.mean(np.square(difference, dtype=np.float64))) / max(power, _LEAST_ERROR)
    return -10 * float(np.log10(max(error, _LEAST_ERROR))) if np.isfinite(error) else 0.0
