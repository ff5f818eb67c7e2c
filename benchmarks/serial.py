"""serial.py: the share of a CPU step that only one thread can work on, at most.

Our operators share all their work among the threads. So the rest of `push` counts as serial: the
frames' conversion, scene cuts, Python, and ONNX Runtime with its profiler.
"""

import json
import statistics
import tempfile
import time
from pathlib import Path
from typing import Any
from unittest.mock import patch

from timing import texture

from mtu_runtime import Session
from mtu_runtime._commands.launching import run_command
from mtu_runtime._commands.options import parse_size
from mtu_runtime._onnx import backend
from mtu_runtime._onnx.model import session_options

_WARM_UP = 2


def main(size: str = "1920x1080", steps: int = 10) -> None:
    frame = texture(*parse_size(size))
    pushes: list[float] = []
    with tempfile.TemporaryDirectory() as folder:

        def profiling(threads: int | None) -> Any:
            options = session_options(threads)
            options.enable_profiling, options.profile_file_prefix = True, f"{folder}/profile"
            return options

        with (
            patch.object(backend, "session_options", profiling),
            Session(device="cpu", threads=1) as session,
        ):
            while len(pushes) < _WARM_UP + steps:
                began = time.perf_counter()
                if session.push(frame):
                    pushes.append(time.perf_counter() - began)
        (profile,) = Path(folder).iterdir()  # which is written as the session closes
        events = json.loads(profile.read_text())
    operators = [0.0]  # the seconds in each step
    for event in events:
        if event["name"].endswith("_kernel_time"):
            operators[-1] += event["dur"] / 1e6
        elif event["name"] == "model_run":
            operators.append(0.0)
    shares = [1 - shared / whole for shared, whole in zip(operators[:-1], pushes, strict=True)]
    print(f"{size}: {statistics.median(shares[_WARM_UP:]):.1%} of a step on one thread is serial")


if __name__ == "__main__":
    run_command(main)
