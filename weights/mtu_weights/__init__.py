"""Where the shipped weights lie. Internal to mtu-deblur."""

from pathlib import Path

_FOLDER = Path(__file__).parent

__all__ = ["DEFAULT_MODEL", "shipped_checkpoints"]

DEFAULT_MODEL = _FOLDER / "mtu2.onnx"


def shipped_checkpoints() -> dict[int, Path]:
    """Checkpoints by stack count, in rising order."""
    found = {int(path.stem.removeprefix("mtu")): path for path in _FOLDER.glob("mtu*.safetensors")}
    return dict(sorted(found.items()))
