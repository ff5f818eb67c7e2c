"""Correlation, argmax and warp in PyTorch: the definition that every back end is held to."""

import torch
import torch.nn.functional as F
from torch import Tensor

CELL = 4  # pixels along the side of a cell
RADIUS = 10  # cells searched in each direction
SPAN = 2 * RADIUS + 1
WINDOW = 5  # cells along the side of the window that averages scores
NORM_FLOOR = 1e-12
_STRIP = 32  # columns per matrix product; wider strips compute more pairs that are not needed


def normalise(features: Tensor) -> Tensor:
    return F.normalize(features.float(), dim=1, eps=NORM_FLOOR)


def scores_in_margin(current: Tensor, previous: Tensor) -> Tensor:
    """B×441×h×w scores of unit vectors, where `previous` has RADIUS more cells on every side."""
    height, width = current.shape[-2:]
    current, previous = current.permute(0, 2, 3, 1), previous.permute(0, 2, 3, 1)
    strips = []
    for left in range(0, width, _STRIP):
        columns = current[:, :, left : left + _STRIP]
        count = columns.shape[2]
        rows = previous[:, :, left : left + count + 2 * RADIUS].unfold(1, SPAN, 1)
        rows = rows.permute(0, 1, 4, 2, 3).flatten(2, 3)
        pairs = (columns @ rows.mT).unflatten(3, (SPAN, -1))
        strips.append(pairs.unfold(4, SPAN, 1).diagonal(dim1=2, dim2=4).permute(0, 1, 4, 2, 3))
    products = torch.cat(strips, 2).reshape(-1, height, width, SPAN * SPAN).permute(0, 3, 1, 2)
    return F.avg_pool2d(F.pad(products, [WINDOW // 2] * 4), WINDOW, stride=1)


def scores(features: Tensor, previous_features: Tensor) -> Tensor:
    """The B×441×h×w score of every displacement, dy outer and dx inner."""
    return scores_in_margin(normalise(features), F.pad(normalise(previous_features), [RADIUS] * 4))


def best_displacement(all_scores: Tensor) -> Tensor:
    """B×2×h×w displacements in cells, dx then dy. The first of equal scores wins."""
    best = all_scores.argmax(1)
    return torch.stack([best % SPAN, best // SPAN], 1) - RADIUS


def warp(source: Tensor, displacement: Tensor, cell: int = CELL) -> Tensor:
    """Copy whole cells of `source` from where `displacement` points; zero outside the frame."""
    batch, channels, height, width = source.shape
    cells_across = width // cell
    dx, dy = displacement.long().repeat_interleave(cell, 2).unbind(1)
    x = torch.arange(cells_across, device=source.device) + dx
    y = torch.arange(height, device=source.device)[:, None] + cell * dy
    inside = (x >= 0) & (x < cells_across) & (y >= 0) & (y < height)
    sample = torch.arange(batch, device=source.device)[:, None, None]
    index = ((sample * height + y) * cells_across + x) * inside
    runs = source.permute(0, 2, 3, 1).reshape(-1, cell * channels)
    copied = runs.index_select(0, index.flatten()) * inside.reshape(-1, 1)
    return copied.reshape(batch, height, width, channels).permute(0, 3, 1, 2)


class Aligner:
    """How a step aligns the last step's state. Training and evaluation substitute their own."""

    def match(self, features: Tensor, previous_features: Tensor) -> Tensor:
        return best_displacement(scores(features, previous_features))

    def warp(self, detail: Tensor, displacement: Tensor) -> Tensor:
        return warp(detail, displacement)
