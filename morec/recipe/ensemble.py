"""The default ensemble, with a window of history, a linear part and normalised layers.

Least squares averages a coarse sensor's noise far better than a short training run, and goes on
in a straight line beyond the data. Normalised layers err less after a fit on few rows, but they
level off beyond the data.
"""

from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from morec.paper.buffer import Batch
from morec.paper.dynamics import Gaussians
from morec.paper.nets import EVERY_MEMBER
from morec.paper.rollout import bounds_of
from morec.recipe.history import Layout
from morec.settings import ModelSettings

RIDGE = 1e-6
ROWS_AT_ONCE = 20_000  # which bounds the memory


def _normalised_silu(straight: float, x: Tensor) -> Tensor:
    width = x.shape[-1:]  # without a weight and a bias, torch takes a slower loop
    normalised = F.layer_norm(x, width, x.new_ones(width), x.new_zeros(width))
    return F.silu(normalised.lerp(x, straight) if straight else normalised)


class LinearEnsemble(Gaussians):
    def __init__(self, layout: Layout, settings: ModelSettings) -> None:
        inputs, outputs = layout.obs_dim + layout.action_dim, layout.obs_dim + 1
        super().__init__(inputs, settings.hidden, outputs, settings.members)
        self.layout, self.linear_share = layout, settings.linear
        self.linear = nn.Buffer(torch.zeros(inputs, outputs)) if settings.linear else None
        self.low: Tensor = nn.Buffer(torch.zeros(outputs))  # of a sample of (s', r)
        self.high: Tensor = nn.Buffer(torch.zeros(outputs))
        if settings.straight < 1:
            self.net.activation = partial(_normalised_silu, settings.straight)

    def fit_scales(self, data: Batch) -> None:
        data = self.layout.blind_to_set_points(data)
        self.inputs.fit(torch.cat([data.s, data.a], dim=-1))
        pieces = [Batch(*own) for own in zip(*(x.split(ROWS_AT_ONCE) for x in data), strict=True)]
        if self.linear is not None:  # ridge regression; the networks learn what it leaves
            terms = zip(*map(self._normal_equations, pieces), strict=True)
            gram, moments = (torch.stack(own).sum(dim=0) for own in terms)
            gram += RIDGE * len(data.s) * torch.eye(len(self.linear), device="cpu")
            self.linear.copy_(self.linear_share * torch.linalg.solve(gram, moments).float())
        self.targets.fit(torch.cat([self.target_of(piece) for piece in pieces]))
        self.low, self.high = bounds_of(data)
        self.low[self.layout.unread], self.high[self.layout.unread] = -torch.inf, torch.inf

    def _normal_equations(self, rows: Batch) -> tuple[Tensor, Tensor]:
        x = self.inputs(torch.cat([rows.s, rows.a], dim=-1)).cpu().double()
        return x.T @ x, x.T @ self.target_of(rows).cpu().double()

    def baseline(self, s: Tensor, a: Tensor) -> Tensor:
        """The guess at (s', r) that the networks correct."""
        unchanged = F.pad(self.layout.unchanged(s, a), (0, 1))
        if self.linear is None:
            return unchanged
        return unchanged + self.inputs(torch.cat([s, a], dim=-1)) @ self.linear

    def target_of(self, batch: Batch) -> Tensor:
        return torch.cat([batch.s_next, batch.r[..., None]], -1) - self.baseline(batch.s, batch.a)

    def forward(self, s: Tensor, a: Tensor, members: slice = EVERY_MEMBER) -> tuple[Tensor, Tensor]:
        """Mean and standard deviation of (s', r): (K, B, S + 1) each."""
        correction, std = self.predict(torch.cat([s, a], dim=-1), members)
        return correction + self.baseline(s, a), std
