"""Networks and optimisers that follow the current mode. `tune` swaps them in from outside."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from morec.fast.mode import MODE, in_graph
from morec.paper.nets import MLP, Adam

PADE_REACHES_ONE = 4.971787


class TunedMLP(MLP):
    def forward(self, x: Tensor, members: slice | None = None) -> Tensor:
        return super().forward(x, members).float()

    def affine(self, x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        if MODE.dtype != torch.float32:
            x, weight = x.to(MODE.dtype), weight.to(MODE.dtype)
        if weight.shape[-1] == 1:
            # Faster than a product, and summed in float32: bfloat16 would round 1,000 by up to 2.
            return (x * weight.mT).sum(dim=-1, keepdim=True, dtype=torch.float32) + bias
        if in_graph() and MODE.dtype == torch.float32:
            # The compiler adds the bias inside the activation's loop. addmm would first copy it.
            return (x if self.members is None else x.expand(len(weight), -1, -1)) @ weight + bias
        return super().affine(x, weight, bias.to(x.dtype))


def relu(x: Tensor) -> Tensor:
    """max(x, 0). Compiled, the usual gradient stores a boolean mask, which is slow on a CPU."""
    if x.requires_grad and in_graph():
        return x * (x.detach() * 1e30).clamp(0, 1)
    return x.relu_()


def silu(x: Tensor) -> Tensor:
    """Compiled, a frozen network takes tanh's Padé approximant, at half the cost of exp."""
    if x.requires_grad or not in_graph():
        return F.silu(x)
    y = (x.float() / 2).clamp(-PADE_REACHES_ONE, PADE_REACHES_ONE)
    q = y * y
    tanh = y * (135135 + q * (17325 + q * (378 + q))) / (135135 + q * (62370 + q * (3150 + 28 * q)))
    return (x * (1 + tanh) / 2).to(x.dtype)


class TraceableAdam(Adam):
    """A traced step would take a number as fixed, so it reads its learning rate from `rate`."""

    rate: Tensor

    def step(self, gradients: list[Tensor], **options: object) -> None:
        if MODE.tracing:  # the differentiable form keeps the step count in a tensor
            options = {"lr": self.rate, "fused": False, "differentiable": True}
        super().step(gradients, **options)


def swap_in(owner: nn.Module) -> None:
    for module in owner.modules():
        if type(module) is MLP:
            module.__class__ = TunedMLP
            faster: dict[object, Any] = {torch.relu: relu, F.silu: silu}
            module.activation = faster.get(module.activation, module.activation)
        elif type(module) is Adam:
            module.__class__ = TraceableAdam
            module.rate = nn.Buffer(module.trained[0].new_zeros(()), persistent=False)
