"""Starting weights in which the features carry the picture.

From a plain random start, the warped state is noise to the next stack and stays unused. Here the
first channels pass the frame through every stack, so the warp delivers a picture from step one.
"""

import math

import torch
from torch import Tensor, nn

from mtu_export.internal import Mtu, Stack

_PICTURE_GAIN = 1.5
_EDGE_GAIN = 6.0  # differences between neighbouring pixels are small beside the pixels


@torch.no_grad()
def initialise(model: Mtu) -> None:
    channels = model.variant.channels
    for name, layer in model.named_modules():
        if isinstance(layer, nn.Conv2d | nn.ConvTranspose2d):
            assert layer.bias is not None
            layer.bias.fill_(0.0 if name == "out" else 0.02)
            layer.weight.copy_(_weights(name, layer.weight.shape, channels))


@torch.no_grad()
def grow(model: Mtu, source: Mtu) -> None:
    """Take what `source` has, when it differs only in its stack count.

    New stacks are copies of the last, and all of them take an equal share of its correction. That
    costs a little at first, but a copy that is turned down to nothing closes its ReLUs and idles.
    """
    own = model.state_dict()
    shared = {name: value for name, value in source.state_dict().items() if name in own}
    if model.variant.stacks < source.variant.stacks:  # its output layer read a stack that is gone
        shared = {name: value for name, value in shared.items() if not name.startswith("out.")}
    model.load_state_dict(shared, strict=False)
    for stack in model.HGs[source.variant.stacks :]:
        assert isinstance(stack, Stack)
        stack.load_state_dict(source.HGs[-1].state_dict())
        weights, bias = stack.enc1.parameters()
        weights.zero_()[:, : len(bias), 2, 2] = torch.eye(len(bias))
        bias.zero_()
    sharing = model.HGs[source.variant.stacks - 1 :]
    for stack in sharing:
        assert isinstance(stack, Stack)
        for parameter in stack.dec2.parameters():
            parameter.div_(len(sharing))


@torch.no_grad()
def scale_quarter_size(stack: Stack, factor: float) -> None:
    """Scales the activations between `enc3` and `dec1`. A power of two changes no result."""
    for name, parameter in stack.named_parameters():
        if name.startswith("enc3.") or (name.startswith("RB") and name.endswith(".bias")):
            parameter.mul_(factor)
        elif name == "dec1.0.weight":
            parameter.div_(factor)


@torch.no_grad()
def balance(model: Mtu) -> None:
    """Undoes any such scaling, under which one learning rate would not suit both layers."""
    for stack in model.HGs:
        assert isinstance(stack, Stack)
        into, out_of = (float(next(layer.parameters()).std()) for layer in (stack.enc3, stack.dec1))
        if into and out_of:
            scale_quarter_size(stack, 2.0 ** round(math.log2(out_of / into) / 2))


def _weights(name: str, shape: torch.Size, channels: int) -> Tensor:
    random: Tensor = torch.randn(shape) / (shape[1] * shape[2] * shape[3]) ** 0.5
    picture = min(3, channels)
    if name == "out":
        return 0 * random
    if name.startswith("base_conv"):
        weights = _EDGE_GAIN * (random - random.mean((2, 3), keepdim=True))
        weights[:picture] = 0
        weights[range(picture), range(picture), 1, 1] = _PICTURE_GAIN
        return weights
    if name.startswith("inp_prev_conv"):  # differences between the frames
        by_frame: Tensor = random.unflatten(1, (5, 3))
        return 2 * (by_frame - by_frame.mean(1, keepdim=True)).flatten(1, 2)
    if name.startswith("motion_layer"):
        return random - random.mean((2, 3), keepdim=True)
    if ".enc1." in name:
        weights = 0.4 * (random - random.mean((2, 3), keepdim=True))
        weights[:picture] = 0
        weights[range(channels), range(channels), 2, 2] += 1
        return weights
    if ".dec" in name:  # bilinear, which leaves no chequerboard
        taps = torch.tensor([0.25, 0.75, 0.75, 0.25])
        mixing: Tensor = torch.randn(*shape[:2], 1, 1) / shape[0] ** 0.5
        return (0.2 if ".dec2." in name else 0.5) * mixing * taps[:, None] * taps
    if name.endswith(".2") or ".RB_end." in name:
        return 0.2 * random
    return 1.2 * random
