"""Reading what a safetensors or PyTorch file holds, without running any code from it."""

import json
import warnings
import zipfile
from collections import OrderedDict
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import safetensors.torch
import torch

from mtu_runtime import ModelError
from mtu_runtime.internal.files import require_model_file

GIVE_A_CHECKPOINT = "Give a published .pytorch file or a .safetensors file from mtu-train."
_ZIP_START = b"PK\x03\x04"
_LARGEST_SAFETENSORS = 2**31  # In bytes. An ONNX file could not hold more.


class Stored(NamedTuple):
    content: object
    metadata: dict[str, str]
    skipped_objects: bool  # Whether the file holds objects that only their own code could make.


def read_checkpoint(path: Path) -> Stored:
    require_model_file(path, "checkpoint")
    require_right_crc(path)
    # The libraries get no path, since they refuse one that is not UTF-8.
    with path.open("rb") as file:
        start = file.read(9)
        file.seek(0)
        is_safetensors = start[8:] == b"{"
        if is_safetensors and path.stat().st_size > _LARGEST_SAFETENSORS:
            raise ModelError(f"'{path}' is over 2 GB, so it is no MTU network. {GIVE_A_CHECKPOINT}")
        try:
            if is_safetensors:
                return _read_safetensors(file.read())
            return _read_pytorch(file, is_archive=start.startswith(_ZIP_START))
        except Exception:  # The unpickler raises whatever the bytes lead it to.
            raise not_plain_tensors(path) from None


def not_plain_tensors(path: Path) -> ModelError:
    return ModelError(
        f"'{path}' is not a checkpoint of plain tensors, or is truncated. {GIVE_A_CHECKPOINT}"
    )


def require_right_crc(path: Path) -> None:
    """Refuse a damaged file from torch.save, whose checksums torch.load does not read.

    A file that is no ZIP archive, such as one from before PyTorch 1.6, has none and passes.
    """
    with path.open("rb") as file:
        if file.read(len(_ZIP_START)) != _ZIP_START:
            return
        try:
            with zipfile.ZipFile(file) as archive:
                # After torch.serialization.set_crc32_options(False), every checksum is zero.
                if not any(member.CRC for member in archive.infolist()) or not archive.testzip():
                    return
            fault = "is damaged: its content does not match its CRC"
        except Exception:  # Damaged headers lead zipfile to many kinds of error.
            fault = "is damaged or truncated"
    raise ModelError(f"'{path}' {fault}. Copy it again, or use an earlier copy.")


def _read_safetensors(content: bytes) -> Stored:
    tensors = {name: value.clone() for name, value in safetensors.torch.load(content).items()}
    # The library gives the metadata only of a file that it opens itself.
    header = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])
    return Stored(tensors, header.get("__metadata__") or {}, skipped_objects=False)


class _Skipped:
    """Stands in for each class and function that a checkpoint names, and does nothing.

    Trainers such as Lightning store their settings beside the weights, as objects of any class.
    """

    def __new__(cls, *arguments: object) -> Any:
        # A subclass of dict is made with no arguments, and PyTorch fills only a true dict.
        return super().__new__(cls) if arguments else OrderedDict()

    def __setstate__(self, state: object) -> None:
        pass


def _read_pytorch(file: BinaryIO, *, is_archive: bool) -> Stored:
    foreign = torch.serialization.get_unsafe_globals_in_checkpoint(file) if is_archive else []
    file.seek(0)
    stand_ins = torch.serialization.safe_globals([(_Skipped, name) for name in foreign])
    with stand_ins, warnings.catch_warnings(action="ignore"):
        content = torch.load(file, map_location="cpu", weights_only=True)
    return Stored(content, {}, skipped_objects=bool(foreign))
