"""Training on the runtime's Winograd kernels, which on one CPU thread far outrun PyTorch's."""

import ctypes
from functools import cache, partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from mtu_runtime._native import library

_LEAST_CHANNELS = 8  # one vector
_Layer = ctypes.c_int * 8  # MtuLayer in plugins/training/exports.cpp
_Convolution = nn.Conv2d | nn.ConvTranspose2d


def is_supported() -> bool:
    return hasattr(library(), "mtu_training_supported") and bool(library().mtu_training_supported())


def accelerate(module: nn.Module) -> None:
    """Reroute the convolutions of `module`. Its parameters and results stay the same."""
    for child in module.children():
        if isinstance(child, nn.Conv2d):
            child.forward = partial(_convolve, child, relu=False)  # type: ignore[method-assign]
        elif isinstance(child, nn.Sequential):  # convolutions, each with a ReLU
            layers = [layer for layer in child if isinstance(layer, _Convolution)]
            if all(layer.stride in ((1, 1), (2, 2)) for layer in layers):
                child.forward = partial(_chain, layers)  # type: ignore[method-assign]
        else:
            accelerate(child)


def _chain(layers: list[_Convolution], features: Tensor) -> Tensor:
    for layer in layers:
        features = _convolve(layer, features, relu=True)
    return features


def _convolve(layer: _Convolution, features: Tensor, *, relu: bool) -> Tensor:
    transposed = isinstance(layer, nn.ConvTranspose2d)
    weights = layer.weight.permute(2, 3, 0, 1) if transposed else layer.weight.permute(2, 3, 1, 0)
    bias = layer.bias
    assert bias is not None
    more_in, more_out = (max(_LEAST_CHANNELS - count, 0) for count in weights.shape[2:])
    pixels = features.permute(0, 2, 3, 1)
    if more_in or more_out:
        weights, bias = F.pad(weights, (0, more_out, 0, more_in)), F.pad(bias, (0, more_out))
        pixels = F.pad(pixels, (0, more_in)) if more_in else pixels
    phases = (1, 1)
    if layer.stride == (2, 2):
        phases = (1, 4) if transposed else (4, 1)
        taps = F.pad(weights.flatten(0, 1), (0, 0, 0, 0, 0, 1))
        by_phase = taps.index_select(0, _phase_taps(transposed)).unflatten(0, (3, 3, 4))
        weights = by_phase.transpose(2, 3).flatten(3) if transposed else by_phase.flatten(2, 3)
    result: Tensor = _Winograd.apply(pixels.contiguous(), weights.contiguous(), bias, phases, relu)  # type: ignore[no-untyped-call]
    return (result[..., :-more_out] if more_out else result).permute(0, 3, 1, 2)


@cache
def _phase_taps(transposed: bool) -> Tensor:
    """A layer of stride 2 as 3×3 taps on four phases: the index of each, or one past the last."""
    size = 4 if transposed else 3
    along = torch.arange(2) + 1 + (-2 if transposed else 2) * torch.arange(-1, 2)[:, None]
    y, x = along[:, None, :, None], along[None, :, None, :]
    exists = (y >= 0) & (y < size) & (x >= 0) & (x < size)
    return (y * size + x).where(exists, size * size).flatten()


def _addresses(*tensors: Tensor | None) -> list[ctypes.c_void_p]:
    return [ctypes.c_void_p(None if tensor is None else tensor.data_ptr()) for tensor in tensors]


class _Winograd(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any,
        pixels: Tensor,
        weights: Tensor,
        bias: Tensor,
        phases: tuple[int, int],
        relu: bool,
    ) -> Tensor:
        images, height, width, inputs = pixels.shape
        shrink, grow = (2 if count == 4 else 1 for count in phases)
        height, width = height // shrink, width // shrink
        layer = _Layer(images, height, width, len(weights), inputs, phases[0], len(bias), phases[1])
        result = pixels.new_empty(images, height * grow, width * grow, len(bias))
        library().mtu_training_forward(layer, *_addresses(pixels, weights, bias, result), relu)
        context.layer, context.relu = layer, relu
        context.save_for_backward(pixels, weights, result)
        return result

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        pixels, weights, result = context.saved_tensors
        if context.relu:
            gradient = torch.ops.aten.threshold_backward(gradient, result, 0)
        gradient = gradient.contiguous()
        of_pixels = torch.empty_like(pixels) if context.needs_input_grad[0] else None
        of_weights = torch.empty_like(weights)
        addresses = _addresses(pixels, weights, gradient, of_pixels, of_weights)
        library().mtu_training_backward(context.layer, *addresses)
        return of_pixels, of_weights, gradient.flatten(0, 1).sum(0).sum(0), None, None
