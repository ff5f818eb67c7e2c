"""Options that several commands share, and how a command opens its model."""

from contextlib import ExitStack
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Option

from .._core.console import notice
from .._core.errors import DeviceError, FrameError, ModelError
from .._cuda.probe import has_nvidia_gpu
from .._native.frames import check_size
from .._session.engine import Engine
from .._session.inspection import prepare
from .._session.loading import MOST_THREADS, is_plan


class Device(StrEnum):
    auto = "auto"
    cpu = "cpu"
    cuda = "cuda"
    tensorrt = "tensorrt"


DeviceOption = Annotated[Device, Option(help="Where the model runs.")]
GpuOption = Annotated[int, Option(min=0, help="Which GPU.")]
ThreadsOption = Annotated[
    int | None, Option(min=1, max=MOST_THREADS, help="CPU threads for the model.")
]
NativeOption = Annotated[bool, Option("--native/--no-native", help="Use our CPU operators.")]
JsonOption = Annotated[bool, Option("--json", help="Print the report as JSON.")]


def open_engine(
    model: Path | None,
    device: Device,
    gpu: int,
    threads: int | None,
    native: bool,
    *,
    size: tuple[int, int] | None = None,
) -> Engine:
    """`size` is the height and width that the network will see, where that is known.

    Unlike the library's, a command's `auto` builds a plan where it can, and runs the ONNX file
    beside a plan that it cannot use.
    """
    if size:
        check_size(size[1], size[0])
    load = partial(_ready_engine, size=size, gpu=gpu, threads=threads, native=native)
    if model and is_plan(model):
        try:
            return load(model, device)
        except (DeviceError, FrameError, ModelError) as error:
            beside = model.with_suffix(".onnx")
            if not beside.exists() or device in (Device.cuda, Device.tensorrt):
                raise
            reason = str(error).split(". ")[0] if model.exists() else f"There is no plan '{model}'"
            notice(f"{reason}, so '{beside}' runs instead.")
            model = beside
    if device != Device.auto or not native or not has_nvidia_gpu():
        return load(model, device)
    try:
        return load(model, Device.tensorrt)
    except (DeviceError, ModelError) as error:
        engine = load(model, device)
        notice(f"warning: This runs on {engine.info.description}, and not on TensorRT. {error}")
        return engine


def _ready_engine(
    model: Path | None, device: Device, *, size: tuple[int, int] | None, **options: Any
) -> Engine:
    """On TensorRT, one whose plan is known to take that size."""
    with ExitStack() as stack:
        engine = stack.enter_context(Engine(model, device=device, **options))
        if size and engine.info.device == Device.tensorrt:
            with engine.session() as session:
                prepare(session, size[1], size[0], np.uint8)
        stack.pop_all()
    return engine
