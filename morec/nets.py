"""The one network shape, alone or as a batched ensemble, and the one optimiser."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.optim.adamw import adamw

from morec.fast.mode import MODE, affine, relu

FUSING_DEVICES = ("cpu", "cuda", "mps", "xpu", "meta")


class MLP(nn.Module):
    """A perceptron, or a stack of `members` in one batched product: (B, in) -> (K, B, out)."""

    def __init__(
        self,
        sizes: Sequence[int],
        members: int | None = None,
        activation: Callable[[Tensor], Tensor] = relu,
    ) -> None:
        super().__init__()
        stack = () if members is None else (members,)
        self.members, self.activation = members, activation
        self.weights, self.biases = nn.ParameterList(), nn.ParameterList()
        for fan_in, fan_out in pairwise(sizes):
            bound = fan_in**-0.5
            self.weights.append(torch.empty(*stack, fan_in, fan_out).uniform_(-bound, bound))
            self.biases.append(torch.empty(*stack, 1, fan_out).uniform_(-bound, bound))

    @property
    def layers(self) -> list[tuple[Tensor, Tensor]]:
        return list(zip(self.weights.parameters(), self.biases.parameters(), strict=True))

    def forward(self, x: Tensor, members: slice = slice(None)) -> Tensor:
        shape, single = x.shape[:-1], self.members is None
        x = x.reshape(-1, x.shape[-1]) if single else x
        for index, (weight, bias) in enumerate(self.layers):
            if members != slice(None):
                weight, bias = weight[members], bias[members]
            x = affine(self.activation(x) if index else x, weight, bias)
        return (x.view(*shape, -1) if single else x).float()


class Standardiser(nn.Module):
    """Gives columns mean 0 and variance 1. A constant column becomes 0, and is restored exactly."""

    mean: Tensor
    std: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(size))
        self.register_buffer("std", torch.ones(size))

    def fit(self, x: Tensor) -> None:
        self.std, self.mean = torch.std_mean(x, dim=0, correction=0)

    def forward(self, x: Tensor) -> Tensor:
        return (x - self.mean) * torch.where(self.std > 1e-8, 1 / self.std, 0.0)

    def restore(self, x: Tensor) -> Tensor:
        return x * self.std + self.mean


class Adam(nn.Module):
    """torch's fused AdamW, as a module, so that its moments are saved with the weights."""

    rate: Tensor

    def __init__(
        self,
        parameters: Iterable[Tensor],
        lr: float,
        weight_decay: float = 0.0,
        max_norm: float | None = None,
    ) -> None:
        super().__init__()
        self.trained = list(parameters)
        self.weight_decay, self.max_norm = weight_decay, max_norm
        # A fused step would take a number as fixed, so it reads the learning rate from a tensor.
        self.register_buffer("rate", torch.zeros(()), persistent=False)
        self.lr = lr
        self.state: list[list[Tensor]] = [[], [], []]
        for index, parameter in enumerate(self.trained):
            zeros = torch.zeros_like(parameter)
            fresh = {"mean": zeros, "square": zeros.clone(), "count": zeros.new_zeros(())}
            for group, (name, tensor) in zip(self.state, fresh.items(), strict=True):
                self.register_buffer(f"{name}{index}", tensor)
                group.append(tensor)

    @property
    def lr(self) -> float:
        return self._lr

    @lr.setter
    def lr(self, value: float) -> None:
        self._lr = value
        self.rate.fill_(value)

    def descend(self, loss: Tensor) -> Tensor:
        """Take one step down `loss`, and return it detached."""
        gradients = list(torch.autograd.grad(loss, self.trained))
        means, squares, counts = self.state
        with torch.no_grad():
            # Compiled backward passes may return another memory layout than the fused step needs.
            gradients = [gradient.contiguous() for gradient in gradients]
            if self.max_norm is not None:
                norm = nn.utils.get_total_norm(gradients, foreach=True)
                torch._foreach_mul_(gradients, (self.max_norm / (norm + 1e-6)).clamp(max=1))
            adamw(
                self.trained, gradients, means, squares, [], counts,
                fused=loss.device.type in FUSING_DEVICES and not MODE.tracing,
                differentiable=MODE.tracing,  # the form that keeps the step count in a tensor
                amsgrad=False, beta1=0.9, beta2=0.999, eps=1e-8, maximize=False,
                lr=self.rate if MODE.tracing else self.lr, weight_decay=self.weight_decay,
            )  # fmt: skip
        return loss.detach()


def cosine_decay(progress: float) -> float:
    """From 1 to 0 as progress goes from 0 to 1."""
    return 0.5 * (1 + math.cos(math.pi * progress))


def gaussian_log_density(x: Tensor, mean: Tensor, log_std: Tensor) -> Tensor:
    """log N(x; mean, std²), per column."""
    return -0.5 * ((x - mean) / log_std.exp()).square() - log_std - 0.5 * math.log(2 * math.pi)
