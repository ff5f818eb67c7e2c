"""Where PyTorch runs, and on how many threads."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from mtu_runtime import DeviceError
from mtu_runtime.internal.commands import Device

from .threads import opencv_threads, threads_set


def torch_device(device: Device, gpu: int) -> torch.device:
    if device == Device.webgpu:
        raise DeviceError("PyTorch cannot run on WebGPU. Use --device cpu or cuda.")
    present = gpu < torch.cuda.device_count()
    if device in (Device.cuda, Device.tensorrt) and not present:
        raise DeviceError(
            f"PyTorch finds no GPU {gpu}. Install its CUDA build, or use --device cpu."
        )
    return torch.device(f"cuda:{gpu}" if present and device != Device.cpu else "cpu")


@contextmanager
def limited_threads(count: int | None) -> Iterator[None]:
    with threads_set(count, torch.get_num_threads, torch.set_num_threads), opencv_threads(count):
        yield
