"""How a command opens its model, and what it falls back on."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._core.console import notice
from .._core.errors import DeviceError, FrameError, ModelError
from .._core.files import is_plan, onnx_file_of
from .._cuda.probe import has_nvidia_gpu
from .._native.frames import check_size
from .._session.engine import Engine
from .._session.inspection import prepare_session
from .options import Device
from .other_gpus import suggest_webgpu


def open_engine(
    model: Path | None,
    device: Device,
    gpu: int,
    threads: int | None,
    native: bool,
    *,
    size: tuple[int, int] | None = None,
    on_fallback: Callable[[str], None] | None = None,
) -> Engine:
    """Open a model as a command should.

    Unlike the library's, a command's `auto` builds a plan where it can, and runs the ONNX file
    beside a plan that it cannot use. Each such fall back is printed, and told to `on_fallback`.
    `size` is the height and width that the network will see, where that is known.
    """

    def fall_back(message: str, prefix: str = "") -> None:
        notice(prefix + message)
        if on_fallback:
            on_fallback(message)

    if size:
        check_size(size[1], size[0])
    load = partial(_ready_engine, size=size, gpu=gpu, threads=threads, native=native)
    if model and is_plan(model):
        try:
            return load(model, device)
        except (DeviceError, FrameError, ModelError) as error:
            beside = onnx_file_of(model)
            if not beside.exists() or device in (Device.cuda, Device.tensorrt):
                raise
            reason = str(error).split(". ")[0] if model.exists() else f"There is no plan '{model}'"
            fall_back(f"{reason}, so '{beside}' runs instead.")
            model = beside
    if device != Device.auto or not native or not has_nvidia_gpu():
        engine = load(model, device)
        if device == Device.auto and native and engine.info.device == Device.cpu:
            suggest_webgpu()
        return engine
    try:
        return load(model, Device.tensorrt)
    except (DeviceError, ModelError) as error:
        engine = load(model, device)
        fall_back(
            f"This runs on {engine.info.description}, and not on TensorRT. {error}", "warning: "
        )
        return engine


def _ready_engine(
    model: Path | None, device: Device, *, size: tuple[int, int] | None, **options: Any
) -> Engine:
    """Open an engine. On a device that prepares each size, make sure that it takes `size`."""
    with ExitStack() as stack:
        engine = stack.enter_context(Engine(model, device=device, **options))
        if size and engine.info.device in (Device.tensorrt, Device.webgpu):
            with engine.session() as session:
                prepare_session(session, size[1], size[0], np.uint8)
        stack.pop_all()
    return engine
