"""Options that several commands share, and how a command opens its model."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Option

from ._console import notice
from ._engine import Engine
from ._errors import DeviceError, ModelError
from ._loading import MOST_THREADS, is_plan


class Device(StrEnum):
    auto = "auto"
    cpu = "cpu"
    cuda = "cuda"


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
    """Unlike the library, a command runs the ONNX file beside a plan that it cannot use."""
    try:
        return Engine(model, device=device, gpu=gpu, threads=threads, native=native)
    except (DeviceError, ModelError) as error:
        beside = model.with_suffix(".onnx") if model and is_plan(model) else None
        if not (model and beside and beside.exists()) or device == Device.cuda:
            raise
        reason = str(error).split(". ")[0] if model.exists() else f"There is no plan '{model}'"
        notice(f"{reason}, so '{beside}' runs instead.")
        return Engine(beside, device=device, gpu=gpu, threads=threads, native=native)
