"""--scale and --strength, for every command that takes them."""

from fractions import Fraction
from typing import Annotated, Any

from typer import Option

from .._native.frame_options import FrameOptions

SCALE_HELP = "Run the model at this size, from 0.125 to 1, and enlarge its change."
ScaleOption = Annotated[str, Option(metavar="NUMBER", help=SCALE_HELP)]
StrengthOption = Annotated[
    str, Option(metavar="NUMBER", help="Multiply the model's change by this, from 0 to 2.")
]


def parse_frame_options(scale: str, strength: str) -> FrameOptions:
    """Each is a number such as 0.5 or 1/3. A bad one is refused with the allowed range."""
    return FrameOptions(scale=_number(scale), strength=_number(strength))


def _number(text: str) -> Any:
    try:
        return float(Fraction(text) if "/" in text else text)
    except (ValueError, ArithmeticError):
        return text
