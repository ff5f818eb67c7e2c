"""How far a back end may be from its reference. See docs/commands.md for the basis."""

from dataclasses import dataclass

import numpy as np

_BEST_DB = 200.0  # stands for no difference, which JSON cannot write as infinity
_LEAST_ERROR = 10 ** (-_BEST_DB / 10)


@dataclass(frozen=True)
class Tolerances:
    psnr: float  # of each frame, in dB
    state_snr: float  # of each state tensor against its own power, in dB
    score_slack: float  # how far below the best score a chosen displacement may be
    growth: float = 20  # dB that the error may rise from the clip's first third to its last


FP32 = Tolerances(psnr=70, state_snr=40, score_slack=1e-4)
FP16 = Tolerances(psnr=50, state_snr=20, score_slack=5e-3)


def decibels(difference: np.ndarray, power: float) -> float:
    """The ratio of a signal's power to that of its error, in dB. An error with NaN gives zero."""
    error = float(np.mean(np.square(difference, dtype=np.float64))) / max(power, _LEAST_ERROR)
    return -10 * float(np.log10(max(error, _LEAST_ERROR))) if np.isfinite(error) else 0.0
