"""A checkpoint that mtu-eval scores. This is the only part of that command that needs PyTorch."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path

from mtu_export.internal import load_model
from mtu_runtime.internal.commands import Device

from .._scoring.checkpoints import exported, restore_in_pytorch
from .._scoring.restoring import Restorer
from .devices import limited_threads, torch_device


class ScoredCheckpoint:
    def __init__(self, path: Path, match_every_stack: bool) -> None:
        self._model = load_model(path, match_every_stack=match_every_stack)

    def exported(self) -> AbstractContextManager[Path]:
        return exported(self._model)

    @contextmanager
    def in_pytorch(self, device: Device, gpu: int, threads: int | None) -> Iterator[Restorer]:
        with limited_threads(threads):
            yield partial(restore_in_pytorch, self._model.to(torch_device(device, gpu)))
