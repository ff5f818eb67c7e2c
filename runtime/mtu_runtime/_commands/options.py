"""The options that several commands share."""

import re
from enum import StrEnum
from fractions import Fraction
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from mtu_weights import shipped_model

from .._core.errors import MtuError
from .._native.frame_options import FrameOptions
from .._session.loading import MOST_THREADS


class Device(StrEnum):
    auto = "auto"
    cpu = "cpu"
    cuda = "cuda"
    tensorrt = "tensorrt"
    webgpu = "webgpu"


DeviceOption = Annotated[Device, Option(help="Where the model runs.")]
GpuOption = Annotated[int, Option(min=0, help="Which GPU.")]
ThreadsOption = Annotated[
    int | None, Option(min=1, max=MOST_THREADS, help="CPU threads for the model.")
]
NativeOption = Annotated[bool, Option("--native/--no-native", help="Use our CPU operators.")]
StacksOption = Annotated[
    int | None,
    Option(metavar="1|2|4", help="Use the shipped model with this many stacks. [default: 2]"),
]
JsonOption = Annotated[bool, Option("--json", help="Print the report as JSON.")]
SCALE_HELP = "Run the model at this size, from 0.125 to 1, and enlarge its change."
ScaleOption = Annotated[str, Option(metavar="NUMBER", help=SCALE_HELP)]
StrengthOption = Annotated[
    str, Option(metavar="NUMBER", help="Multiply the model's change by this, from 0 to 2.")
]


def chosen_model(model: Path | None, stacks: int | None) -> Path | None:
    """The file that MODEL or --stacks names, or None for the default one."""
    if stacks is None:
        return model
    if model is not None:
        raise MtuError(
            f"--stacks chooses a shipped model, and '{model}' is another. Leave one out."
        )
    try:
        return shipped_model(stacks)
    except ValueError as error:
        raise MtuError(str(error)) from None


def parse_size(text: str) -> tuple[int, int]:
    """Read the width and the height from a text such as 1280x720."""
    found = re.fullmatch(r"([1-9][0-9]{0,8})[xX×]([1-9][0-9]{0,8})", text.strip())
    if not found:
        raise MtuError(f"--size is '{text}'. Give a width and a height, such as 1280x720.")
    return int(found[1]), int(found[2])


def parse_frame_options(scale: str, strength: str) -> FrameOptions:
    """Read two numbers such as 0.5 or 1/3. A bad one is refused with the allowed range."""
    return FrameOptions(scale=_number(scale), strength=_number(strength))


def _number(text: str) -> Any:
    try:
        return float(Fraction(text) if "/" in text else text)
    except (ValueError, ArithmeticError):
        return text  # for FrameOptions to refuse
