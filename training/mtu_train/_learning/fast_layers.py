"""Training on the runtime's Winograd kernels, which on one CPU thread far outrun PyTorch's."""

import math
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from mtu_runtime.internal.native import LayerShape, native_library

_LEAST_CHANNELS = 8  # kLeastChannels in plugins/cpu/tensor.h
_Convolution = nn.Conv2d | nn.ConvTranspose2d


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
    weights = layer.weight.transpose(0, 1) if transposed else layer.weight
    bias = layer.bias
    assert bias is not None
    more_out, more_in = (max(_LEAST_CHANNELS - count, 0) for count in weights.shape[:2])
    if more_in or more_out:
        weights = F.pad(weights, (0, 0, 0, 0, 0, more_in, 0, more_out))
        bias = F.pad(bias, (0, more_out))
    if more_in:
        features = F.pad(features.permute(0, 2, 3, 1), (0, more_in)).permute(0, 3, 1, 2)
    scale = 1 if transposed else -1 if layer.stride == (2, 2) else 0
    result: Tensor = _Winograd.apply(features, weights, bias, scale, relu)  # type: ignore[no-untyped-call]
    return result[:, :-more_out] if more_out else result


def _addresses(*tensors: Tensor | None) -> list[int | None]:
    return [None if tensor is None else tensor.data_ptr() for tensor in tensors]


class _Winograd(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, features: Tensor, weights: Tensor, bias: Tensor, scale: int, relu: bool
    ) -> Tensor:
        features = features.contiguous(memory_format=torch.channels_last)
        images, _, *sides = features.shape
        context.shape = LayerShape(images, *sides, *weights.shape[:3], *weights.stride(), scale)
        result = torch.empty(
            (images, weights.shape[0], *(math.ceil(side * 2**scale) for side in sides)),
            memory_format=torch.channels_last,
        )
        addresses = _addresses(features, weights, bias, result)
        native_library().mtu_training_forward(context.shape, *addresses, relu)
        context.save_for_backward(features, weights, result if relu else None)
        return result

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        features, weights, result = context.saved_tensors
        gradient = gradient.contiguous(memory_format=torch.channels_last)
        outputs, inputs, size, _ = weights.shape
        of_features = torch.empty_like(features) if context.needs_input_grad[0] else None
        of_weights = torch.empty_strided(
            weights.shape, (1, outputs, size * inputs * outputs, inputs * outputs)
        )
        of_bias = torch.empty(outputs)
        addresses = _addresses(
            features, weights, result, gradient, of_features, of_weights, of_bias
        )
        native_library().mtu_training_backward(context.shape, *addresses)
        return of_features, of_weights, of_bias, None, None
