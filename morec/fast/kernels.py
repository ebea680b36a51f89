"""Quicker forms of a network's layers."""

from functools import partial

import torch
from torch import Tensor, nn
from torch.fx.experimental.proxy_tensor import get_proxy_mode

from morec.paper import nets


def tune(module: nn.Module, dtype: torch.dtype, compiled: bool) -> None:
    """Give its perceptrons these forms, and let their hidden layers compute in `dtype`."""
    for network in (x for x in module.modules() if isinstance(x, nets.MLP)):
        network.affine = partial(affine, dtype, compiled)
        if network.activation is torch.relu and not compiled:
            network.activation = torch.relu_


def affine(dtype: torch.dtype, compiled: bool, x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    if dtype != torch.float32:
        x, weight = x.to(dtype), weight.to(dtype)
    if weight.shape[-1] == 1:
        # Faster than a product, and summed in float32: bfloat16 would round 1,000 by up to 2.
        return (x * weight.mT).sum(dim=-1, keepdim=True, dtype=torch.float32) + bias
    if compiled and dtype == torch.float32 and get_proxy_mode():
        # The compiler adds the bias inside the activation's loop. addmm would first copy it.
        return (x if weight.ndim == 2 else x.expand(len(weight), -1, -1)) @ weight + bias
    return nets.affine(x, weight, bias.to(dtype))
