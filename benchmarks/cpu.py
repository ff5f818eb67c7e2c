"""Session.push for MTU2, beside the stock engines running its convolutions alone or a whole step.

Needs `pip install --no-deps openvino`, which leaves out its telemetry package.
"""

import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import stock
from layers import print_layers
from timing import print_race, race, texture

from mtu_export._checkpoint import load_model
from mtu_export._graph import export_step
from mtu_runtime import Session
from mtu_runtime._commands.launching import run_command
from mtu_runtime._commands.options import parse_size
from mtu_runtime._native.library import instruction_set


def pushing(model: Path, width: int, height: int, **options: Any) -> stock.Runner:
    session, frame = Session(model, device="cpu", **options), texture(width, height)
    for _ in range(2):
        session.push(frame)
    return lambda: session.push(frame)


def piping(process: "subprocess.Popen[bytes]", width: int, height: int) -> stock.Runner:
    frame, to, back = texture(width, height).tobytes(), process.stdin, process.stdout
    assert to and back
    to.write(2 * frame)
    return lambda: (to.write(frame), to.flush(), back.read(len(frame)))


def run_without_avx512() -> None:
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("hide_avx512.cpp"), f"{folder}/hide_avx512.so"
        subprocess.run(["c++", "-O2", "-shared", "-fPIC", source, "-o", library], check=True)
        command = [sys.executable, *(word for word in sys.argv if word != "--avx2")]
        sys.exit(subprocess.run(command, env=os.environ | {"LD_PRELOAD": library}).returncode)


def main(
    size: str = "1280x720",
    threads: int = os.cpu_count() or 1,
    rounds: int = 7,
    avx2: bool = False,
    slow: bool = False,
    mtu_pipe: Path | None = None,
) -> None:
    """--avx2 hides AVX-512 from every engine. --slow adds PyTorch and native=False. With
    --mtu-pipe PROGRAM, the C++ library runs too, on every core."""
    if avx2:
        run_without_avx512()
    (width, height), model = parse_size(size), load_model(None)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        fp32, fp16 = folder / "fp32.onnx", folder / "fp16.onnx"
        for path in (fp32, fp16):
            path.write_bytes(export_step(model, fp16=path == fp16).SerializeToString())
        push = partial(pushing, width=width, height=height, threads=threads)
        runners = {
            "Session.push, FP16 file": push(fp16),
            "Session.push, FP32 file": push(fp32),
            "ONNX Runtime": stock.in_onnxruntime(model, width, height, threads),
            **stock.in_openvino(model, width, height, threads, whole=False),
            **stock.in_openvino(model, width, height, threads, whole=True),
        }
        if slow:
            runners["PyTorch"] = stock.in_pytorch(model, width, height, threads)
            runners["Session.push, FP32 file, native=False"] = push(fp32, native=False)
        if mtu_pipe:
            process = subprocess.Popen(
                [mtu_pipe, fp32, size], stdin=subprocess.PIPE, stdout=subprocess.PIPE
            )
            stack.callback(process.communicate)
            runners["mtu-pipe, FP32 file, with its pipes"] = piping(process, width, height)
        ours = instruction_set()
        print(f"{size} on {threads} threads with {ours}, median of {rounds} interleaved rounds:")
        print_race(race(runners, rounds, warm_up=1))
        print_layers(fp32, width, height, threads)


if __name__ == "__main__":
    run_command(main)
