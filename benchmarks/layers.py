"""Where the native operators spend their time, and how near they come to the CPU's peak."""

import json
import os
import re
import statistics
import subprocess
from collections import defaultdict
from pathlib import Path

import numpy as np
import onnx
from timing import texture

from mtu_export._graph import shape_at
from mtu_runtime._native.library import instruction_set, library_path
from mtu_runtime._onnx.model import OnnxModel, session_options

# isort: split
import onnxruntime  # after mtu_runtime, which turns its telemetry off

_RUNS = 6
_F2, _F3, _F5 = 64 / 49, 64 / 36, 80 / 24  # an FP32 file's multiplications for each output
_BASE, _MERGE, _UP = 3 * 26 * _F3, 52 * 26 * _F5, 26 * 104 * _F2 / 4
# For MTU2: a part of each node's name, the layers that it runs, and their multiply-adds a pixel.
_WORK = {
    "RB": ("RBs and RB_end", 34 * 52 * 52 * _F3 / 16),
    "HGs.0.enc1": ("base_conv, inp_prev_conv, first enc1", _BASE + 15 * 26 * _F3 + _MERGE),
    "HGs.1.enc1": ("warp, second enc1", _MERGE),
    "enc2": ("enc2", 2 * 104 * 26 * _F2 / 4),
    "enc3": ("enc3", 2 * 104 * 52 * _F2 / 16),
    "dec1": ("dec1", 2 * 52 * 104 * _F2 / 16),
    "dec2": ("first dec2", _UP),
    "motion_layer": ("base_conv, motion_layer", _BASE + 26 * 52 * 25 / 16),
    "match": ("match", 52 * 441 / 16),
    "out": ("second dec2, out", _UP + 26 * 3 * _F3),
}
_VECTORS = {"AVX-512": ("-DLANES=16", "-mavx512f"), "AVX2": ("-DLANES=8", "-mavx2", "-mfma")}


def print_layers(model: Path, width: int, height: int, threads: int) -> None:
    seconds = _profile(model, width, height, threads)
    peak = threads * _fma_peak(model.parent)
    print(f"By layer, with the share of the FMA peak of {2 * peak / 1e9:.0f} GFLOP/s:")
    for kind, total in sorted(seconds.items(), key=lambda item: -item[1]):
        layers, work = _WORK[kind]
        print(
            f"  {layers:38}{1000 * total:7.1f} ms{total / sum(seconds.values()):6.0%} of the time"
            f"{work * width * height / total / peak:6.0%} of peak"
        )


def _profile(model: Path, width: int, height: int, threads: int) -> dict[str, float]:
    options = session_options(threads)
    options.enable_profiling, options.profile_file_prefix = True, str(model.parent / "profile")
    options.register_custom_ops_library(str(library_path()))
    fused = OnnxModel(model, native=True).content()
    session = onnxruntime.InferenceSession(fused, options, ["CPUExecutionProvider"])
    frame = np.ascontiguousarray(texture(width, height).transpose(2, 0, 1)[None] / np.float32(255))
    inputs = {
        value.name: np.resize(frame, shape_at(value, (height, width)))
        for value in onnx.load(model).graph.input
    }
    names = [output.name for output in session.get_outputs()]
    for run in range(_RUNS):
        results = session.run(names, inputs | {"first": np.array([run == 0], np.int32)})
        for name, result in zip(names, results, strict=True):
            if f"previous_{name}" in inputs:
                inputs[f"previous_{name}"][:] = result
    by_node = defaultdict(list)
    for event in json.loads(Path(session.end_profiling()).read_text()):
        if event["name"].endswith("_kernel_time"):
            by_node[event["name"]].append(event["dur"] / 1e6)
    seconds: dict[str, float] = defaultdict(float)
    for name, taken in by_node.items():
        seconds[re.findall("|".join(_WORK), name)[0]] += statistics.median(taken[1:])
    return seconds


def _fma_peak(folder: Path) -> float:
    """Measure the CPU's peak rate. It is NaN where fma_peak.cpp lacks the instructions."""
    if not (flags := _VECTORS.get(instruction_set())):
        return float("nan")
    source, program = Path(__file__).with_name("fma_peak.cpp"), folder / "fma_peak"
    plain = os.environ | {"LD_PRELOAD": ""}  # GCC's own handler would take hide_avx512's signals
    subprocess.run(["c++", "-O2", *flags, source, "-o", program], env=plain, check=True)
    return float(subprocess.check_output([program]))
