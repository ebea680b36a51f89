"""SOAP (Vyas et al. 2024): Adam in the eigenbasis of each layer's gradient covariances.

It fits the ensemble in a tenth of Adam's steps, and so lets narrow members do.
"""

from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor, nn

from morec.fast.wrappers import Faster
from morec.paper.nets import Adam, one_cycle

BETA_1, BETA_2, COVARIANCE_DECAY = 0.95, 0.99, 0.95
STEPS_PER_COVARIANCE, STEPS_PER_BASIS = 4, 40
FIT_WEIGHT_DECAY = 0.1


class Soap(Adam):
    """For matrices, or stacks of them. A bias has one row, and is not rotated.

    Gradients of low rank leave directions with a second moment of nearly zero, along which the
    first step in a new basis would be huge. `carry` moves those moments to the new basis.
    """

    def __init__(
        self,
        parameters: Iterable[Tensor],
        lr: float,
        weight_decay: float,
        max_norm: float,
        carry: bool = False,
    ) -> None:
        super().__init__(parameters, lr, weight_decay, max_norm)
        self.carry = carry
        # Every step branches on its count, and reading that from a device would wait for it.
        self.counts = self.keep("count", [torch.zeros((), device="cpu") for _ in self.trained])
        self.bases = nn.ModuleList(_Basis(p) if p.shape[-2] > 1 else None for p in self.trained)  # type: ignore[misc]

    def step(self, gradients: list[Tensor]) -> None:
        t = int(self.counts[0].add_(1))
        rate = self.lr * (1 - BETA_2**t) ** 0.5 / (1 - BETA_1**t)
        state = zip(self.trained, gradients, self.means, self.squares, self.bases, strict=True)
        for weights, gradient, mean, square, basis in state:
            if isinstance(basis, _Basis):
                if t % STEPS_PER_COVARIANCE == 1:
                    basis.observe(gradient)
                if t % STEPS_PER_BASIS == 1:
                    momentum, before = basis.out_of(mean), (basis.left + 0, basis.right + 0)
                    basis.refresh()
                    if self.carry:
                        left, right = basis.left.mT @ before[0], before[1].mT @ basis.right
                        square.copy_(left.square() @ square @ right.square())
                    mean.copy_(basis.into(momentum))
                gradient = basis.into(gradient)
            mean.lerp_(gradient, 1 - BETA_1)
            square.mul_(BETA_2).addcmul_(gradient, gradient, value=1 - BETA_2)
            direction = mean / (square.sqrt() + 1e-10)
            if isinstance(basis, _Basis):
                direction = basis.out_of(direction)
                weights.mul_(1 - self.lr * self.weight_decay)
            weights.sub_(direction, alpha=rate)


class _Basis(nn.Module):
    def __init__(self, weights: Tensor) -> None:
        super().__init__()
        stack = weights.shape[:-2]
        left, right = (torch.eye(size).repeat(*stack, 1, 1) for size in weights.shape[-2:])
        self.left, self.right = nn.Buffer(left), nn.Buffer(right)
        self.left_covariance, self.right_covariance = nn.Buffer(0 * left), nn.Buffer(0 * right)

    def observe(self, gradient: Tensor) -> None:
        for covariance, x in (
            (self.left_covariance, gradient),
            (self.right_covariance, gradient.mT),
        ):
            add = covariance.baddbmm_ if x.ndim == 3 else covariance.addmm_
            add(x, x.mT, beta=COVARIANCE_DECAY, alpha=1 - COVARIANCE_DECAY)

    def refresh(self) -> None:
        for basis, covariance in (
            (self.left, self.left_covariance),
            (self.right, self.right_covariance),
        ):
            # On the CPU, since not every device has eigh. A diverged fit is reported later.
            matrix = covariance.cpu().double().nan_to_num(0, 0, 0)
            basis.copy_(torch.linalg.eigh(matrix).eigenvectors.float())

    def into(self, x: Tensor) -> Tensor:
        return self.left.mT @ x @ self.right

    def out_of(self, x: Tensor) -> Tensor:
        return self.left @ x @ self.right.mT


def fit(
    network: nn.Module,
    loss: Callable[..., Tensor],
    next_batch: Callable[[], Sequence[Tensor]],
    steps: int,
    lr: float,
    after_step: Callable[[], object] = lambda: None,
) -> None:
    """A short regression, in one cycle of the learning rate."""
    optimiser = Soap(network.parameters(), lr, FIT_WEIGHT_DECAY, max_norm=1.0, carry=True)
    update = Faster().step(lambda batch: optimiser.descend(loss(*batch)), network, optimiser)
    for step in range(steps):
        optimiser.lr = lr * one_cycle((step + 0.5) / steps)
        update(next_batch())
        after_step()
