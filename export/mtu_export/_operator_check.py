"""Checking the correlation, argmax and warp against PyTorch, apart from the network."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import onnx
import torch
from onnx import TensorProto

from mtu_runtime.internal.model_format import CELL, DISPLACEMENT, FIRST, FULL_SIZE, QUARTER_SIZE

from ._graph import Graph, first_flag, image
from ._matching import RADIUS, SPAN, scores, warp

OPERATOR = "CorrelationArgmaxWarp"
CHECKED_CELLS = (37, 45)
_INPUTS = ("features", "previous_features", "detail", "previous_detail")
# A cell may choose another displacement if its score, a mean of cosines, is this near the best.
_FP32_SLACK, _FP16_SLACK = 1e-5, 1e-3

Inputs = dict[str, np.ndarray]


@dataclass(frozen=True)
class OperatorResult:
    form: str
    wrong_cells: int
    wrong_samples: int


def operator_model(feature_channels: int, detail_channels: int, *, fp16: bool) -> onnx.ModelProto:
    """A model that calls the operator and nothing else."""
    graph = Graph({}, fp16=fp16)
    graph.call(OPERATOR, [*_INPUTS, FIRST], ["warped", DISPLACEMENT], "match")
    forms = [(feature_channels, QUARTER_SIZE)] * 2 + [(detail_channels, FULL_SIZE)] * 2
    inputs = [
        image(name, graph.element_type, *form) for name, form in zip(_INPUTS, forms, strict=True)
    ]
    outputs = [
        image("warped", graph.element_type, *forms[2]),
        image(DISPLACEMENT, TensorProto.INT32, 2, QUARTER_SIZE),
    ]
    return graph.finish([*inputs, first_flag()], outputs)


def right_cells(all_scores: torch.Tensor, displacement: np.ndarray, slack: float) -> torch.Tensor:
    """Which cells have a displacement that is in reach, and scores nearly as well as the best."""
    dx, dy = torch.from_numpy(displacement.astype(np.int64)).unbind(1)
    in_reach = (dx.abs() <= RADIUS) & (dy.abs() <= RADIUS)
    index = ((dy + RADIUS) * SPAN + dx + RADIUS) * in_reach
    shortfall = all_scores.amax(1) - all_scores.gather(1, index[:, None])[:, 0]
    return in_reach & ~(shortfall > slack)


def wrong_cells(all_scores: torch.Tensor, displacement: np.ndarray, slack: float) -> int:
    return int((~right_cells(all_scores, displacement, slack)).sum())


def compare(inputs: Inputs, warped: np.ndarray, displacement: np.ndarray) -> tuple[int, int]:
    """Count the wrong cells, and the samples that are not exact copies of what cells point at."""
    features, previous, detail, source = (
        torch.from_numpy(inputs[name]).float() for name in _INPUTS
    )
    if inputs[FIRST][0]:
        previous, source = features, detail
    slack = _FP16_SLACK if inputs["features"].dtype == np.float16 else _FP32_SLACK
    expected = warp(source, torch.from_numpy(displacement.astype(np.int64))).numpy()
    cells = wrong_cells(scores(features, previous), displacement, slack)
    return cells, int((warped != expected).sum())


def check_operator(
    form: str,
    run: Callable[[Inputs], Sequence[np.ndarray]],
    feature_channels: int,
    detail_channels: int,
    *,
    fp16: bool,
) -> OperatorResult:
    rng = np.random.default_rng(0)
    rows, columns = CHECKED_CELLS
    previous = rng.normal(size=(1, feature_channels, rows, columns)).clip(0)
    # The two halves move apart, as far as the search reaches, and one corner has no features.
    halves = np.roll(previous, (RADIUS, -3), (2, 3)), np.roll(previous, (-2, RADIUS), (2, 3))
    features = np.where(np.arange(columns) < columns // 2, *halves)
    features[..., :7, :7] = 0
    details = rng.normal(size=(2, 1, detail_channels, CELL * rows, CELL * columns))
    tensors = (
        value.astype(np.float16 if fp16 else np.float32) for value in (features, previous, *details)
    )
    named = dict(zip(_INPUTS, tensors, strict=True))
    cases = [named | {FIRST: np.array([first], np.int32)} for first in (0, 1)]
    cells, samples = np.sum([compare(case, *run(case)) for case in cases], 0)
    return OperatorResult(form, int(cells), int(samples))
