"""Session.push for MTU2 beside PyTorch, ONNX Runtime and OpenVINO. Needs `pip install openvino`."""

import os
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

import stock
from layers import print_layers
from timing import print_race, race, texture

from mtu_export._checkpoint import load_model
from mtu_export._graph import export_step
from mtu_runtime import Session
from mtu_runtime._console import parse_size, run_command


def pushing(
    model: Path, width: int, height: int, threads: int, *, native: bool = True
) -> stock.Runner:
    session, frame = (
        Session(model, device="cpu", threads=threads, native=native),
        texture(width, height),
    )
    for _ in range(2):
        session.push(frame)
    return lambda: session.push(frame)


def piping(process: "subprocess.Popen[bytes]", width: int, height: int) -> stock.Runner:
    frame, to, back = texture(width, height).tobytes(), process.stdin, process.stdout
    assert to and back
    to.write(2 * frame)
    return lambda: (to.write(frame), to.flush(), back.read(len(frame)))


def main(
    size: str = "1280x720",
    threads: int = os.cpu_count() or 1,
    rounds: int = 7,
    mtu_pipe: Path | None = None,
) -> None:
    """With --mtu-pipe PROGRAM, the C++ library runs too, on every core."""
    (width, height), model = parse_size(size), load_model(None)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        fp32, fp16 = folder / "fp32.onnx", folder / "fp16.onnx"
        for path in (fp32, fp16):
            path.write_bytes(export_step(model, fp16=path == fp16).SerializeToString())
        runners = {
            "Session.push, FP32 file": pushing(fp32, width, height, threads),
            "Session.push, FP16 file": pushing(fp16, width, height, threads),
            "ONNX Runtime, convolutions alone": stock.in_onnxruntime(model, width, height, threads),
            "OpenVINO, convolutions alone": stock.in_openvino(model, width, height, threads),
            "PyTorch, convolutions alone": stock.in_pytorch(model, width, height, threads),
            "Session.push, FP32 file, native=False": pushing(
                fp32, width, height, threads, native=False
            ),
            "Session.push, FP16 file, native=False": pushing(
                fp16, width, height, threads, native=False
            ),
        }
        if mtu_pipe:
            process = subprocess.Popen(
                [mtu_pipe, fp32, size], stdin=subprocess.PIPE, stdout=subprocess.PIPE
            )
            stack.callback(process.communicate)
            runners["mtu-pipe, FP32 file, with its pipes"] = piping(process, width, height)
        print(f"{size} on {threads} threads, median of {rounds} interleaved rounds:")
        print_race(race(runners, rounds, warm_up=2))
        print_layers(fp32, width, height, threads)


if __name__ == "__main__":
    run_command(main)
