"""A model repository for NVIDIA's Triton server."""

import secrets
import shutil
from pathlib import Path

from mtu_runtime import MtuError

_NAME = "mtu"
_TEMPLATES = Path(__file__).parents[1] / "triton"


def check_repository_path(repository: Path) -> None:
    if (repository / _NAME).exists():
        raise MtuError(f"'{repository / _NAME}' exists. Remove it, or choose another --triton.")
    if repository.exists() and not repository.is_dir():
        raise MtuError(f"'{repository}' is not a folder. Choose another --triton.")


def write_repository(repository: Path, onnx_file: bytes, plan: bytes | None) -> None:
    repository.mkdir(parents=True, exist_ok=True)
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
    finally:
        shutil.rmtree(temporary, ignore_errors=True)
