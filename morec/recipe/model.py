"""The ensemble, with a window of history, a linear part and normalised layers.

Least squares averages a coarse sensor's noise far better than a short training run, and goes on
in a straight line beyond the data. Normalised layers err less after a fit on few rows, but they
level off beyond the data.
"""

from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from morec.config import DynamicsConfig
from morec.paper.buffer import Batch
from morec.paper.dynamics import Ensemble
from morec.recipe.history import Layout

RIDGE = 1e-6


def _normalised_silu(straight: float, x: Tensor) -> Tensor:
    width = x.shape[-1:]  # without a weight and a bias, torch takes a slower loop
    normalised = F.layer_norm(x, width, x.new_ones(width), x.new_zeros(width))
    return F.silu(normalised.lerp(x, straight) if straight else normalised)


def blind_to_set_points(data: Batch, layout: Layout) -> Batch:
    """Scales that are fitted on these rows take the set points as constant, and read them as 0."""
    unread = torch.tensor(layout.unread, dtype=torch.long, device=data.s.device)
    s, s_next = (x.index_fill(-1, unread, 0) for x in (data.s, data.s_next))
    return data._replace(s=s, s_next=s_next)


class Model(Ensemble):
    def __init__(self, layout: Layout, config: DynamicsConfig) -> None:
        super().__init__(layout.obs_dim, layout.action_dim, config)
        self.layout, shape = layout, (layout.obs_dim + layout.action_dim, layout.obs_dim + 1)
        self.linear_share = config.straight if config.linear_part is None else config.linear_part
        self.linear = nn.Buffer(torch.zeros(shape)) if self.linear_share else None
        if config.layer_norm and config.straight < 1:
            self.net.activation = partial(_normalised_silu, config.straight)

    def fit_scales(self, data: Batch) -> None:
        data = blind_to_set_points(data, self.layout)
        if self.linear is not None:  # ridge regression; the networks learn what it leaves
            self.inputs.fit(x := torch.cat([data.s, data.a], dim=-1))
            x, y = (own.cpu().double() for own in (self.inputs(x), self.target_of(data)))
            gram = x.T @ x + RIDGE * len(x) * torch.eye(x.shape[1], device="cpu")
            self.linear.copy_(self.linear_share * torch.linalg.solve(gram, x.T @ y).float())
        super().fit_scales(data)
        self.low[self.layout.unread], self.high[self.layout.unread] = -torch.inf, torch.inf

    def baseline(self, s: Tensor, a: Tensor) -> Tensor:
        unchanged = F.pad(self.layout.unchanged(s, a), (0, 1))
        if self.linear is None:
            return unchanged
        return unchanged + self.inputs(torch.cat([s, a], dim=-1)) @ self.linear

    def elite_means(self, s: Tensor, a: Tensor) -> Tensor:
        """Each elite's mean s': (M, B, S)."""
        return self(s, a, self.elites)[0][..., :-1]

    def predict(self, s: Tensor, a: Tensor) -> Tensor:
        return self.elite_means(s, a).mean(dim=0)

    def guesses(self, s: Tensor, a: Tensor, draws: int) -> Tensor:
        """The elites' M × N candidates for s': (C, B, S)."""
        mean, std = self(s, a, self.elites)
        return self.draw(mean, std, draws).flatten(0, 1)[..., :-1]

    def error(self, held_out: Batch) -> Tensor:
        """The root mean squared error of each column of s', and 0 for one that is exact: (S,)."""
        residual = held_out.s_next - self.predict(held_out.s, held_out.a)
        return residual.square().mean(dim=0).sqrt().clamp(min=1e-8) * (self.targets.std[:-1] > 1e-8)


def relative_error(error: Tensor) -> float:
    """A model's held-out error as one number, in standard deviations of the readings."""
    return float(error.square().sum().div((error > 0).sum().clamp(min=1)).sqrt())


def disagreement(means: Tensor, error: Tensor) -> Tensor:
    """How far members' means (M, B, S) lie apart, in held-out errors (S,): (B,)."""
    offsets = (means - means.mean(dim=0)) * torch.where(error > 0, 1 / error, 0)
    squared = offsets.square().mean(dim=0).sum(dim=-1) / (error > 0).sum().clamp(min=1)
    return squared.clamp(min=1e-20).sqrt()  # whose gradient at 0 is infinite
