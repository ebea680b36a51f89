"""The one network shape, alone or as a batched ensemble, and the one optimiser."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.optim.adamw import adamw

EVERY_MEMBER = slice(None)


def affine(x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """x W + b, for one network or for a stack of them."""
    if weight.ndim == 2:
        return torch.addmm(bias, x, weight)
    return torch.baddbmm(bias, x.expand(len(weight), -1, -1), weight)


class MLP(nn.Module):
    """A perceptron, or a stack of `members` in one batched product: (B, in) -> (K, B, out)."""

    def __init__(
        self,
        sizes: Sequence[int],
        members: int | None = None,
        activation: Callable[[Tensor], Tensor] = torch.relu,
    ) -> None:
        super().__init__()
        stack = () if members is None else (members,)
        self.members, self.activation, self.affine = members, activation, affine
        self.weights, self.biases = nn.ParameterList(), nn.ParameterList()
        for fan_in, fan_out in pairwise(sizes):
            bound = fan_in**-0.5
            self.weights.append(torch.empty(*stack, fan_in, fan_out).uniform_(-bound, bound))
            self.biases.append(torch.empty(*stack, 1, fan_out).uniform_(-bound, bound))
        self.layers = list(zip(self.weights, self.biases, strict=True))

    def forward(self, x: Tensor, members: slice = EVERY_MEMBER) -> Tensor:
        shape, single = x.shape[:-1], self.members is None
        x = x.reshape(-1, x.shape[-1]) if single else x
        for index, (weight, bias) in enumerate(self.layers):
            if members != EVERY_MEMBER:
                weight, bias = weight[members], bias[members]
            x = self.affine(self.activation(x) if index else x, weight, bias)
        return (x.view(*shape, -1) if single else x).float()


class GaussianMLP(nn.Module):
    """x -> the mean and log standard deviation of a diagonal Gaussian."""

    def __init__(
        self, inputs: int, hidden: Sequence[int], outputs: int, least_std: float = 0.0
    ) -> None:
        super().__init__()
        self.net = MLP([inputs, *hidden, 2 * outputs])
        self.least_log_std = math.log(least_std) if least_std else -5.0

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        mean, log_std = self.net(x).chunk(2, dim=-1)
        return mean, log_std.clamp(self.least_log_std, 2)


class Standardiser(nn.Module):
    """Gives columns mean 0 and variance 1. A constant column becomes 0, and is restored exactly."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.mean: Tensor = nn.Buffer(torch.zeros(size))
        self.std: Tensor = nn.Buffer(torch.ones(size))

    def fit(self, x: Tensor) -> None:
        self.std, self.mean = torch.std_mean(x, dim=0, correction=0)

    def forward(self, x: Tensor) -> Tensor:
        return (x - self.mean) * torch.where(self.std > 1e-8, 1 / self.std, 0.0)

    def restore(self, x: Tensor) -> Tensor:
        return x * self.std + self.mean


class Adam(nn.Module):
    """torch's AdamW as a module, so that a learner's state dict holds its moments too."""

    def __init__(
        self,
        parameters: Iterable[Tensor],
        lr: float,
        weight_decay: float = 0.0,
        max_norm: float | None = None,
    ) -> None:
        super().__init__()
        self.trained = list(parameters)
        self.lr, self.weight_decay, self.max_norm = lr, weight_decay, max_norm
        self.means = self.keep("mean", [torch.zeros_like(p) for p in self.trained])
        self.squares = self.keep("square", [torch.zeros_like(p) for p in self.trained])
        self.counts = self.keep("count", [p.new_zeros(()) for p in self.trained])

    def keep(self, name: str, tensors: list[Tensor]) -> list[Tensor]:
        for index, tensor in enumerate(tensors):
            self.register_buffer(f"{name}{index}", tensor)
        return tensors

    def descend(self, loss: Tensor) -> Tensor:
        """Take one step down `loss`, and return it detached."""
        gradients = [g.contiguous() for g in torch.autograd.grad(loss, self.trained)]
        with torch.no_grad():
            if self.max_norm is not None:
                norm = nn.utils.get_total_norm(gradients)
                torch._foreach_mul_(gradients, (self.max_norm / (norm + 1e-6)).clamp(max=1))
            self.step(gradients)
        return loss.detach()

    def step(self, gradients: list[Tensor]) -> None:
        adamw(
            self.trained, gradients, self.means, self.squares, [], self.counts,
            amsgrad=False, beta1=0.9, beta2=0.999, eps=1e-8, maximize=False,
            weight_decay=self.weight_decay, lr=self.lr, fused=True,
        )  # fmt: skip


def cosine_decay(progress: float) -> float:
    """From 1 to 0 as progress goes from 0 to 1."""
    return 0.5 * (1 + math.cos(math.pi * progress))


def one_cycle(progress: float, warm_up: float = 0.1) -> float:
    """A learning rate's share of its peak: it rises during the warm-up, then decays to 0."""
    return min(progress / warm_up, cosine_decay(progress))


def gaussian_log_density(x: Tensor, mean: Tensor, log_std: Tensor) -> Tensor:
    """log N(x; mean, std²), per column."""
    return -0.5 * ((x - mean) / log_std.exp()).square() - log_std - 0.5 * math.log(2 * math.pi)
