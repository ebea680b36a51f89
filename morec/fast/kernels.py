"""Quicker forms of a network's layers and activations."""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.fx.experimental.proxy_tensor import get_proxy_mode
from torch.nn import functional as F

from morec.paper import nets

PADE_REACHES_ONE = 4.971787


def tune(module: nn.Module, dtype: torch.dtype, compiled: bool) -> None:
    """Give its perceptrons these forms, and let their hidden layers compute in `dtype`."""
    activations: dict[Any, Any] = {torch.relu: torch.relu_}
    activations |= {torch.relu: relu, F.silu: silu} if compiled else {}
    for network in (x for x in module.modules() if isinstance(x, nets.MLP)):
        network.affine = partial(affine, dtype, compiled)
        network.activation = activations.get(network.activation, network.activation)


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


def relu(x: Tensor) -> Tensor:
    """max(x, 0). Compiled, the usual gradient stores a boolean mask, which is slow on a CPU."""
    if x.requires_grad and get_proxy_mode():
        return x * (x.detach() * 1e30).clamp(0, 1)
    return x.relu()


def silu(x: Tensor) -> Tensor:
    """Compiled, a frozen network takes tanh's Padé approximant, at half the cost of exp."""
    if x.requires_grad or not get_proxy_mode():
        return F.silu(x)
    y = (x.float() / 2).clamp(-PADE_REACHES_ONE, PADE_REACHES_ONE)
    q = y * y
    tanh = y * (135135 + q * (17325 + q * (378 + q))) / (135135 + q * (62370 + q * (3150 + 28 * q)))
    return (x * (1 + tanh) / 2).to(x.dtype)
