"""mtu-check."""

import json
from pathlib import Path
from typing import Annotated

import torch
from typer import Argument, Option

from mtu_runtime import MtuError
from mtu_runtime.internal.commands import (
    Device,
    DeviceOption,
    GpuOption,
    JsonOption,
    NativeOption,
    ThreadsOption,
)

from .frames import frames_of
from .report import USUAL_FRAMES, as_text, check_model


def check(
    model: Annotated[Path, Argument(help="An ONNX file or a plan.")],
    checkpoint: Annotated[
        Path | None,
        Option(help="What it was exported from. [default: the weights in the ONNX file]"),
    ] = None,
    video: Annotated[
        str | None, Option(help="A video or a folder of images. [default: a made-up clip]")
    ] = None,
    frames: Annotated[int, Option(min=1, max=1000, help="The most frames to run.")] = USUAL_FRAMES,
    plugin: Annotated[
        Path | None, Option(help="For a plan: the C++ plugin library to test alone.")
    ] = None,
    device: DeviceOption = Device.auto,
    gpu: GpuOption = 0,
    threads: ThreadsOption = None,
    native: NativeOption = True,
    as_json: JsonOption = False,
) -> None:
    """Run a model beside PyTorch, and fail if its frames, state or matching differ."""
    if threads:
        torch.set_num_threads(threads)
    report = check_model(
        model,
        checkpoint=checkpoint,
        clip=frames_of(video, frames) if video else None,
        made_up_count=frames,
        plugin=plugin,
        device=device,
        gpu=gpu,
        threads=threads,
        native=native,
    )
    print(json.dumps(report) if as_json else as_text(report))
    if report["passed"]:
        return
    if not report["same_weights"]:
        remedy = "Give --checkpoint the file that it was exported from."
    elif report["weights_verified"] is False:
        remedy = "Check the file from mtu-export, to learn whether a tool has spoilt this one."
    else:
        remedy = "Export it again, and report a fault if that fails too."
    raise MtuError(f"'{model}' differs from PyTorch: {report['failures'][0]}. {remedy}")
