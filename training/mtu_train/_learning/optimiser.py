"""SOAP (Vyas et al. 2024): Adam in the eigenbasis of the gradients' covariance.

Pictures make neighbouring taps and channels strongly correlated, which slows plain Adam. Layers of
one shape are stacked and updated together, because a step on a CPU is too short to hide the cost
of treating them one at a time, as the library versions do.
"""

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor, nn

_MOMENTUM, _MEMORY = 0.93, 0.99
_STEPS_PER_BASIS = 20
_STEPS_PER_COVARIANCE = 2
_WEIGHT_DECAY = 0.03
# The first layers read small differences and the last write small corrections.
_RATE_SCALES = {
    "base_conv": 4.0,
    "inp_prev_conv": 2.0,
    "out": 0.15,
    "deblur_layer": 0.15,
    "enc1": 0.5,
}


class Soap(torch.optim.Optimizer):
    def __init__(self, module: nn.Module) -> None:
        alike: dict[tuple[torch.Size, float], list[Tensor]] = defaultdict(list)
        for name, parameter in module.named_parameters():
            scale = next((_RATE_SCALES[p] for p in name.split(".") if p in _RATE_SCALES), 1.0)
            alike[parameter.shape, scale].append(parameter)
        groups = [{"params": group, "scale": scale} for (_, scale), group in alike.items()]
        super().__init__(groups, {"lr": 0.0, "steps": 0})

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            parameters = group["params"]
            gradient = torch.stack(
                [torch.zeros_like(p) if p.grad is None else p.grad for p in parameters]
            )
            is_kernel = gradient.ndim == 5
            if is_kernel:  # layers × outputs × taps × inputs
                gradient = gradient.permute(0, 1, 3, 4, 2).flatten(2, 3).contiguous()
            group["steps"] += 1
            update = _direction(self.state[parameters[0]], gradient, group["steps"])
            rate = group["lr"] * group["scale"]
            if is_kernel:
                update = update.unflatten(2, parameters[0].shape[2:]).permute(0, 1, 4, 2, 3)
                torch._foreach_mul_(parameters, 1 - group["lr"] * _WEIGHT_DECAY)
            torch._foreach_add_(parameters, update.unbind(), alpha=-rate)


def _direction(state: dict[str, Any], gradient: Tensor, steps: int) -> Tensor:
    if not state:
        sides = gradient.shape[1:] if gradient.ndim == 4 else ()
        state["mean"], state["square"] = torch.zeros_like(gradient), torch.zeros_like(gradient)
        state["covariances"] = [gradient.new_zeros(len(gradient), side, side) for side in sides]
        state["bases"] = []
    if (steps - 1) % _STEPS_PER_COVARIANCE == 0:
        for axis, covariance in enumerate(state["covariances"], 1):
            rows = gradient.movedim(axis, 1).flatten(2)
            covariance.baddbmm_(rows, rows.mT, beta=_MEMORY, alpha=1 - _MEMORY)
    if (steps - 1) % _STEPS_PER_BASIS == 0 or steps < _STEPS_PER_BASIS:
        mean = _rotated(state["mean"], [basis.mT for basis in state["bases"]])
        state["bases"] = [torch.linalg.eigh(c.double())[1].float() for c in state["covariances"]]
        state["mean"] = _rotated(mean, state["bases"])
    rotated = _rotated(gradient, state["bases"])
    state["mean"].lerp_(rotated, 1 - _MOMENTUM)
    state["square"].mul_(_MEMORY).addcmul_(rotated, rotated, value=1 - _MEMORY)
    direction = state["mean"] / state["square"].sqrt().add_(1e-12)
    direction.clamp_(-3, 3).mul_((1 - _MEMORY**steps) ** 0.5 / (1 - _MOMENTUM**steps))
    return _rotated(direction, [basis.mT for basis in state["bases"]])


def _rotated(tensor: Tensor, bases: list[Tensor]) -> Tensor:
    if not bases:
        return tensor
    outputs, taps, inputs = bases
    shape = tensor.shape
    tensor = (outputs.mT @ tensor.flatten(2)).view(shape)
    tensor = taps.mT[:, None] @ tensor
    return (tensor.flatten(1, 2) @ inputs).view(shape)
