"""The few settings of stacks and scale that are worth comparing on a video."""

from dataclasses import dataclass
from fractions import Fraction

_FULL_HD = 1920 * 1088  # in pixels
_LEAST_SIDE = 120  # A frame that is scaled to less gives the model too little to work on.


@dataclass(frozen=True)
class Setting:
    stacks: int
    scale: float

    @property
    def ratio(self) -> Fraction:
        """The nearest simple fraction to the scale."""
        return Fraction(self.scale).limit_denominator(16)

    @property
    def scale_text(self) -> str:
        """As --scale takes it."""
        is_short = float(f"{self.scale:g}") == self.scale
        return f"{self.scale:g}" if is_short else str(Fraction(self.scale).limit_denominator())


def settings_for(given: Setting, width: int, height: int, *, is_shipped: bool) -> list[Setting]:
    """`given` is that of the user's own command, and comes first."""
    full = 1.0
    while width * height * full**2 > _FULL_HD * 1.5:  # Past that, a smaller frame gains more.
        full /= 2
    half = full / 2
    if not is_shipped:
        others = [Setting(given.stacks, scale) for scale in (full, half, half / 2)]
    elif min(width, height) * half >= _LEAST_SIDE:
        others = [Setting(4, full), Setting(4, half), Setting(2, half)]
    else:
        others = [Setting(4, full), Setting(2, full), Setting(1, full)]
    least = min(max(_LEAST_SIDE / min(width, height), 1 / 8), 1)
    return list(dict.fromkeys([given, *(other for other in others if other.scale >= least)]))
