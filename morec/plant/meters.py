"""Predicts the columns of a cost that are only metered, such as a heat pump's power."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from morec.fast.soap import fit
from morec.paper.nets import MLP, Standardiser

HIDDEN, BATCH_SIZE, LEARNING_RATE = (32, 32), 256, 1e-2


class Meters(nn.Module):
    """From the reading and the action to each meter, in its own units.

    It does not see the past. Under feedback the past foretells the action, and would be credited
    with its cost.
    """

    def __init__(self, readings: int, actions: int, meters: int) -> None:
        super().__init__()
        self.readings, self.values = readings, Standardiser(meters)
        self.net = MLP([readings + actions, *HIDDEN, meters], activation=F.silu)
        self.linear = nn.Parameter(torch.zeros(readings + actions, meters))
        self.least: Tensor = nn.Buffer(torch.zeros(meters))

    def _standard(self, x: Tensor) -> Tensor:
        return x @ self.linear + self.net(x)

    def forward(self, s: Tensor, a: Tensor) -> Tensor:
        x = torch.cat([s[..., : self.readings], a], dim=-1)
        return self.values.restore(self._standard(x)).maximum(self.least)

    def fit(self, s: Tensor, a: Tensor, metered: Tensor, steps: int) -> None:
        self.values.fit(metered)
        self.least = 2 * metered.amin(dim=0).clamp(max=0)  # one that was never negative stays so
        x, y = torch.cat([s[..., : self.readings], a], dim=-1), self.values(metered)

        def next_batch() -> tuple[Tensor, Tensor]:
            rows = torch.randint(len(x), (BATCH_SIZE,))
            return x[rows], y[rows]

        fit(self, lambda x, y: F.mse_loss(self._standard(x), y), next_batch, steps, LEARNING_RATE)
