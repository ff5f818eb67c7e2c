"""Noticing weights that have run away, before they replace good ones on disk.

A step's loss cannot show this. It is measured before the step changes the weights, and it can be
huge and still finite.
"""

import cv2
import numpy as np
import torch

from mtu_export.internal import Mtu

from .._synthesis.drawn import drawn_picture

_SIDE, _FRAMES, _STREAK = 64, 3, 9
_MOST_GROWTH = 2.0


class DivergenceCheck:
    """Holds a model's error on a small drawn clip to that of the input, or of its best so far."""

    def __init__(self, start: Mtu) -> None:
        # This seed draws a picture that is full of edges.
        sharp = drawn_picture(np.random.default_rng(1), _SIDE)
        self._sharp, self._blurry = (
            torch.from_numpy(picture[None]).permute(0, 3, 1, 2).to(start.out.weight.device) / 255
            for picture in (sharp, cv2.blur(sharp, (_STREAK, 1)))
        )
        self._input_error = self._rms(self._blurry)
        self._best_error = self._error(start)

    def passes(self, model: Mtu) -> bool:
        error = self._error(model)
        if not error <= _MOST_GROWTH * max(self._input_error, self._best_error):  # NaN fails too
            return False
        self._best_error = min(self._best_error, error)
        return True

    def _error(self, model: Mtu) -> float:
        *_, last = model.run_clip([self._blurry] * _FRAMES)
        return self._rms(last.unclamped)

    def _rms(self, picture: torch.Tensor) -> float:
        return float((picture - self._sharp).square().mean().sqrt())
