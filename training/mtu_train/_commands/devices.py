"""Where PyTorch runs, and on how many threads."""

from collections.abc import Iterator
from contextlib import contextmanager

import cv2
import torch

from mtu_runtime import DeviceError
from mtu_runtime.internal.commands import Device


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
    """PyTorch and OpenCV each have one setting for the whole process, so both are put back."""
    in_pytorch, in_opencv = torch.get_num_threads(), cv2.getNumThreads()
    torch.set_num_threads(count or in_pytorch)
    cv2.setNumThreads(count or in_opencv)
    try:
        yield
    finally:
        torch.set_num_threads(in_pytorch)
        cv2.setNumThreads(in_opencv)
