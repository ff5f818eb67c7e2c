"""Where the shipped weights lie. Internal to mtu-deblur."""

from pathlib import Path

_FOLDER = Path(__file__).parent

__all__ = [
    "DEFAULT_MODEL",
    "DEFAULT_STACKS",
    "SHIPPED_STACKS",
    "shipped_checkpoints",
    "shipped_model",
]

SHIPPED_STACKS = (1, 2, 4)
DEFAULT_STACKS = 2


def shipped_model(stacks: int) -> Path:
    """The FP16 ONNX file with this many stacks. Raises ValueError if none ships."""
    if stacks not in SHIPPED_STACKS or isinstance(stacks, bool):
        *others, last = map(str, SHIPPED_STACKS)
        raise ValueError(
            f"No model ships with {stacks!r} stacks. Give {', '.join(others)} or {last}."
        )
    return _FOLDER / f"mtu{int(stacks)}.onnx"


def shipped_checkpoints() -> dict[int, Path]:
    """Checkpoints by stack count, in rising order."""
    return {stacks: _FOLDER / f"mtu{stacks}.safetensors" for stacks in SHIPPED_STACKS}


DEFAULT_MODEL = shipped_model(DEFAULT_STACKS)
