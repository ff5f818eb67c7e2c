"""Where the native operators spend their time, and how near they come to the CPU's peak."""

import json
import re
import statistics
import subprocess
from collections import defaultdict
from pathlib import Path

import numpy as np
import onnx
import onnxruntime

from mtu_export._graph import shape_at
from mtu_runtime._native import library_path

_RUNS = 6
# For MTU2: the multiply-adds a pixel that each kind of layer does here, over all its uses.
_WORK = {
    "enc1": 2 * 52 * 26 * 64 / 16,
    "RB": 34 * 52 * 52 * 64 / 36 / 16,
    "dec2": 2 * 26 * 104 * 64 / 36 / 4,
    "dec1": 2 * 52 * 104 * 64 / 36 / 16,
    "enc2": 2 * 26 * 26 * 9 / 4,
    "enc3": 2 * 26 * 52 * 9 / 16,
    "inp_prev_conv": 15 * 26 * 9,
    "base_conv": 3 * 26 * 9,
    "motion_layer": 26 * 52 * 25 / 16,
    "match": 52 * 441 / 16,
    "out": 26 * 3 * 9,
}


def print_layers(model: Path, width: int, height: int, threads: int) -> None:
    peak = threads * _fma_peak(model.parent)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.enable_mem_pattern = threads, False
    options.enable_profiling, options.profile_file_prefix = True, str(model.parent / "profile")
    options.register_custom_ops_library(str(library_path()))
    session = onnxruntime.InferenceSession(model, options, ["CPUExecutionProvider"])
    rng = np.random.default_rng(0)
    inputs = {
        v.name: rng.random(shape_at(v, (height, width)), np.float32)
        for v in onnx.load(model).graph.input
    }
    for _ in range(_RUNS):
        session.run(None, inputs | {"first": np.zeros(1, np.int32)})
    by_node = defaultdict(list)
    for event in json.loads(Path(session.end_profiling()).read_text()):
        if event["name"].endswith("_kernel_time"):
            by_node[event["name"]].append(event["dur"] / 1e6)
    seconds: dict[str, float] = defaultdict(float)
    for name, taken in by_node.items():
        seconds[re.findall("|".join(_WORK), name)[0]] += statistics.median(taken[1:])
    print(f"By layer, with the share of the FMA peak of {2 * peak / 1e9:.0f} GFLOP/s:")
    for kind, total in sorted(seconds.items(), key=lambda item: -item[1]):
        used = _WORK[kind] * width * height / total / peak
        print(
            f"  {kind:16}{1000 * total:7.1f} ms{total / sum(seconds.values()):6.0%} of the "
            f"time{used:6.0%} of peak"
        )


def _fma_peak(folder: Path) -> float:
    source, program = Path(__file__).with_name("fma_peak.cpp"), folder / "fma_peak"
    subprocess.run(["c++", "-O2", "-mavx2", "-mfma", source, "-o", program], check=True)
    return float(subprocess.check_output([program]))
