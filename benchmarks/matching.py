"""The native correlation-argmax-warp at 720p, beside its 441-slice form in the stock engines."""

import io
import itertools
import os
import warnings

import numpy as np
import torch
import torch.nn.functional as F
from timing import print_race, race
from torch import Tensor

from mtu_export._matching import RADIUS, SPAN, WINDOW, best_displacement, normalise, warp
from mtu_export._operator_check import operator_model
from mtu_runtime._onnx.backend import open_session

ROWS, COLUMNS, CHANNELS = 180, 320, 26


class Slices(torch.nn.Module):
    def forward(self, features: Tensor, previous: Tensor, detail: Tensor) -> Tensor:
        now, before = normalise(features), F.pad(normalise(previous), [RADIUS] * 4)
        corners = itertools.product(range(SPAN), repeat=2)
        dots = [(now * before[..., y : y + ROWS, x : x + COLUMNS]).sum(1) for y, x in corners]
        return warp(
            detail, best_displacement(F.avg_pool2d(torch.stack(dots, 1), WINDOW, 1, WINDOW // 2))
        )


def main() -> None:
    threads = os.cpu_count() or 1
    torch.set_num_threads(threads)
    features, previous = torch.rand(2, 1, 2 * CHANNELS, ROWS, COLUMNS)
    tensors = (features, previous, torch.rand(1, CHANNELS, 4 * ROWS, 4 * COLUMNS))
    names = ["features", "previous_features", "previous_detail"]
    given = {name: tensor.numpy() for name, tensor in zip(names, tensors, strict=True)}
    ours = given | {"detail": given["previous_detail"], "first": np.zeros(1, np.int32)}
    traced = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(Slices(), tensors, traced, input_names=names, dynamo=False)  # type: ignore[arg-type]
    operator = operator_model(2 * CHANNELS, CHANNELS, fp16=False).SerializeToString()
    native, portable = (open_session(operator, native=on, threads=threads) for on in (True, False))
    sliced = open_session(traced.getvalue(), native=False, threads=threads)
    runners = {
        "native operator": lambda: native.run(None, ours),
        "441 slices in ONNX Runtime": lambda: sliced.run(None, given),
        "441 slices in PyTorch": lambda: Slices()(*tensors),
        "the file's portable loop in ONNX Runtime": lambda: portable.run(None, ours),
    }
    print(f"1280x720 on {threads} threads, median of 3 interleaved rounds:")
    print_race(race(runners, 3))


if __name__ == "__main__":
    main()
