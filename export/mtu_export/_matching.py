"""Correlation, argmax and warp in PyTorch: the definition that every back end is held to."""

import torch
import torch.nn.functional as F
from torch import Tensor

from mtu_runtime.internal.model_format import CELL, MATCH_WINDOW, SEARCH_RADIUS

RADIUS, WINDOW = SEARCH_RADIUS, MATCH_WINDOW
SPAN = 2 * RADIUS + 1  # This many displacements are tried along each axis.
NORM_FLOOR = 1e-12
# One matrix product scores a square of this many cells a side. A larger one wastes more pairs.
_BLOCK = 8


def normalise(features: Tensor) -> Tensor:
    return F.normalize(features.float(), dim=1, eps=NORM_FLOOR)


def scores_in_margin(current: Tensor, previous: Tensor) -> Tensor:
    """B×441×h×w scores of unit vectors, where `previous` has RADIUS more cells on every side."""
    batch, channels, height, width = current.shape
    padding = (0, -width % _BLOCK, 0, -height % _BLOCK)
    reach = _BLOCK + 2 * RADIUS

    def squares(cells: Tensor, side: int) -> Tensor:
        cells = F.pad(cells.permute(0, 2, 3, 1), (0, 0, *padding))
        down, across = ((size - side) // _BLOCK + 1 for size in cells.shape[1:3])
        starts = _grid(down, across, cells.shape[2], cells.device) * _BLOCK
        index = starts[:, None] + _grid(side, side, cells.shape[2], cells.device)
        return cells.flatten(1, 2).index_select(1, index.flatten()).view(-1, side * side, channels)

    pairs = squares(current, _BLOCK) @ squares(previous, reach).mT
    wanted = _grid(_BLOCK, _BLOCK, reach, pairs.device)[:, None] + _grid(
        SPAN, SPAN, reach, pairs.device
    )
    products = pairs.gather(2, wanted.expand(len(pairs), -1, -1))
    products = products.view(batch, -(-height // _BLOCK), -1, _BLOCK, _BLOCK, SPAN * SPAN)
    products = products.transpose(2, 3).flatten(3, 4).flatten(1, 2)[:, :height, :width]
    return F.avg_pool2d(F.pad(products.permute(0, 3, 1, 2), [WINDOW // 2] * 4), WINDOW, stride=1)


def _grid(rows: int, columns: int, stride: int, device: torch.device) -> Tensor:
    """The flat indices of a rectangle at the corner of a map `stride` cells wide."""
    down, across = torch.arange(rows, device=device), torch.arange(columns, device=device)
    return (down[:, None] * stride + across).flatten()


def scores(features: Tensor, previous_features: Tensor) -> Tensor:
    """The B×441×h×w score of every displacement, dy outer and dx inner."""
    return scores_in_margin(normalise(features), F.pad(normalise(previous_features), [RADIUS] * 4))


def best_displacement(all_scores: Tensor) -> Tensor:
    """B×2×h×w displacements in cells, dx then dy. The first of equal scores wins."""
    best = all_scores.argmax(1)
    return torch.stack([best % SPAN, best // SPAN], 1) - RADIUS


def warp(source: Tensor, displacement: Tensor) -> Tensor:
    """Copy whole cells of `source` from where `displacement` points, or zeros from outside."""
    batch, channels, height, width = source.shape
    cells_across = width // CELL
    dx, dy = displacement.long().repeat_interleave(CELL, 2).unbind(1)
    x = torch.arange(cells_across, device=source.device) + dx
    y = torch.arange(height, device=source.device)[:, None] + CELL * dy
    inside = (x >= 0) & (x < cells_across) & (y >= 0) & (y < height)
    sample = torch.arange(batch, device=source.device)[:, None, None]
    index = ((sample * height + y) * cells_across + x) * inside
    runs = source.permute(0, 2, 3, 1).reshape(-1, CELL * channels)
    copied = runs.index_select(0, index.flatten()) * inside.reshape(-1, 1)
    return copied.reshape(batch, height, width, channels).permute(0, 3, 1, 2)


class Aligner:
    """How a step aligns the last step's state. Training and evaluation substitute their own."""

    def match(self, features: Tensor, previous_features: Tensor) -> Tensor:
        return best_displacement(scores(features, previous_features))

    def warp(self, detail: Tensor, displacement: Tensor) -> Tensor:
        return warp(detail, displacement)
