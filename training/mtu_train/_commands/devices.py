"""Where PyTorch runs."""

import torch

from mtu_runtime import DeviceError
from mtu_runtime.internal.commands import Device


def torch_device(device: Device, gpu: int) -> torch.device:
    present = gpu < torch.cuda.device_count()
    if device in (Device.cuda, Device.tensorrt) and not present:
        raise DeviceError(
            f"PyTorch finds no GPU {gpu}. Install its CUDA build, or use --device cpu."
        )
    return torch.device(f"cuda:{gpu}" if present and device != Device.cpu else "cpu")
