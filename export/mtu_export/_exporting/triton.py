"""A model repository for NVIDIA's Triton server."""

import os
import secrets
import shutil
from pathlib import Path

from mtu_runtime import MtuError
from mtu_runtime.internal.files import write_error

_NAME = "mtu"
_TEMPLATES = Path(__file__).parents[1] / "triton"


def require_repository(repository: Path) -> None:
    if os.path.lexists(repository / _NAME):
        raise MtuError(f"'{repository / _NAME}' exists. Remove it, or choose another --triton.")
    if os.path.lexists(repository) and not repository.is_dir():
        raise MtuError(f"'{repository}' is not a folder. Choose another --triton.")


def write_repository(repository: Path, onnx_file: bytes, plan: bytes | None) -> None:
    """The model appears whole or not at all, since a running server may be watching the folder."""
    temporary = repository / f".mtu-{secrets.token_hex(6)}.tmp"
    version = temporary / "1"
    try:
        version.mkdir(parents=True)
        shutil.copyfile(_TEMPLATES / "config.pbtxt", temporary / "config.pbtxt")
        shutil.copyfile(_TEMPLATES / "model.py", version / "model.py")
        (version / "engine.onnx").write_bytes(onnx_file)
        if plan:
            (version / "engine.plan").write_bytes(plan)
        temporary.rename(repository / _NAME)
    except OSError as error:
        raise write_error(repository / _NAME, error) from None
    finally:
        shutil.rmtree(temporary, ignore_errors=True)
