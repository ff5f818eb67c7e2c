"""The time and memory of correlation, argmax and warp at 720p, in each form that it has.

The body of the first releases, a Loop over the displacements, is read from tests/data. With
--bodies-only, only that and the present body are compared.
"""

import io
import itertools
import os
import re
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import onnx
import torch
import torch.nn.functional as F
from timing import print_race, race
from torch import Tensor

from mtu_export._matching import RADIUS, SPAN, WINDOW, best_displacement, normalise, warp
from mtu_export._operator_check import OPERATOR, operator_model
from mtu_runtime.internal.checking import open_onnx_session

ROWS, COLUMNS, CHANNELS = 180, 320, 26
RELEASED = Path(__file__).parents[1] / "tests" / "data" / "format-1.onnx"
THREADS = len(os.sched_getaffinity(0))


class Slices(torch.nn.Module):
    """The matching as it is usually written, with one slice for each displacement."""

    def forward(self, features: Tensor, previous: Tensor, detail: Tensor) -> Tensor:
        now, before = normalise(features), F.pad(normalise(previous), [RADIUS] * 4)
        corners = itertools.product(range(SPAN), repeat=2)
        dots = [(now * before[..., y : y + ROWS, x : x + COLUMNS]).sum(1) for y, x in corners]
        return warp(
            detail, best_displacement(F.avg_pool2d(torch.stack(dots, 1), WINDOW, 1, WINDOW // 2))
        )


def random_inputs() -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    features, previous = rng.random((2, 1, 2 * CHANNELS, ROWS, COLUMNS), np.float32)
    detail = rng.random((1, CHANNELS, 4 * ROWS, 4 * COLUMNS), np.float32)
    return {
        "features": features,
        "previous_features": previous,
        "previous_detail": detail,
        "detail": detail,
        "first": np.zeros(1, np.int32),
    }


def bodies() -> dict[str, bytes]:
    today, released = (operator_model(2 * CHANNELS, CHANNELS, fp16=False) for _ in range(2))
    released.functions[0].CopyFrom(
        next(function for function in onnx.load(RELEASED).functions if function.name == OPERATOR)
    )
    return {
        "the file's body": today.SerializeToString(),
        "the released Loop": released.SerializeToString(),
    }


def peak_megabytes(model: bytes) -> float:
    """How far loading and two runs raise the resident memory. Call it in a new process."""

    def megabytes(field: str) -> float:
        status = Path("/proc/self/status").read_text()
        return int(re.findall(rf"{field}:\s*(\d+)", status)[0]) / 1000

    inputs = random_inputs()
    before = megabytes("VmRSS")
    session = open_onnx_session(model, native=False, threads=THREADS)
    for _ in range(2):
        session.run(None, inputs)
    return megabytes("VmHWM") - before


def main() -> None:
    torch.set_num_threads(THREADS)
    inputs, models = random_inputs(), bodies()
    runners = {
        f"{name} in ONNX Runtime": partial(
            open_onnx_session(model, native=False, threads=THREADS).run, None, inputs
        )
        for name, model in models.items()
    }
    print(f"1280x720 on {THREADS} threads, median of 3 interleaved rounds:")
    print_race(race(runners, 3))

    print("Peak memory in ONNX Runtime, beyond the inputs:")
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        peaks = dict(zip(models, pool.map(peak_megabytes, models.values()), strict=True))
    for name, peak in peaks.items():
        print(f"  {name:46}{peak:9.0f} MB{peak / peaks['the released Loop']:8.2f}x")
    if "--bodies-only" in sys.argv:
        return

    names = ["features", "previous_features", "previous_detail"]
    tensors = tuple(torch.from_numpy(inputs[name]) for name in names)
    traced = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(Slices(), tensors, traced, input_names=names, dynamo=False)  # type: ignore[arg-type]
    native = open_onnx_session(models["the file's body"], native=True, threads=THREADS)
    sliced = open_onnx_session(traced.getvalue(), native=False, threads=THREADS)
    rivals = {
        "native operator": lambda: native.run(None, inputs),
        "441 slices in ONNX Runtime": lambda: sliced.run(None, {n: inputs[n] for n in names}),
        "441 slices in PyTorch": lambda: Slices()(*tensors),
    }
    print("The native operator and the usual form, timed in the same way:")
    print_race(race(rivals, 3))


if __name__ == "__main__":
    main()
