"""Gives r_min and κ one meaning on all data. Raw scores differ too much between data sets."""

import math

import torch
from torch import Tensor, nn

from morec.config import RewardConfig
from morec.paper.buffer import Batch
from morec.paper.reward import DynamicsReward
from morec.recipe.model import Model, blind_to_set_points

CALIBRATED_STOP = 0.6  # the paper's r_min
CALIBRATED_SPREAD = 0.3  # of the logits of one step's candidates: three times the paper's κ
ROWS_AT_ONCE = 256


class CalibratedReward(DynamicsReward):
    """The paper's reward, behind an affine map of its logit, which keeps every order.

    A caller that has the elites' means at hand, (M, B, S), may pass them as `means`.
    """

    def __init__(self, model: Model, config: RewardConfig, extra: int = 0) -> None:
        super().__init__(model.layout.obs_dim, model.layout.action_dim, config, extra)
        self.layout = model.layout
        self.slope: Tensor = nn.Buffer(torch.tensor(1.0))
        self.shift: Tensor = nn.Buffer(torch.tensor(0.0))
        # With --reward.clamp, each discriminator's median logit on fake rows, and on real ones.
        self.levels = nn.Buffer(torch.zeros(2, self.count, 1, 1)) if config.clamp else None

    def each_logit(self, x: Tensor) -> Tensor:
        if self.levels is None:
            return super().each_logit(x)
        fake, real = self.levels
        return (2 * (super().each_logit(x) - fake) / (real - fake).clamp(min=1e-6) - 1).clamp(-1, 1)

    def fit_scales(self, data: Batch) -> None:
        super().fit_scales(blind_to_set_points(data, self.layout))

    def unchanged(self, s: Tensor, a: Tensor) -> Tensor:
        return self.layout.unchanged(s, a)

    def features(self, s: Tensor, a: Tensor, s_next: Tensor, means: Tensor | None = None) -> Tensor:
        return super().features(s, a, s_next)

    def from_logit(self, logit: Tensor) -> Tensor:
        return super().from_logit(self.slope * logit + self.shift)

    def forward(self, s: Tensor, a: Tensor, s_next: Tensor, means: Tensor | None = None) -> Tensor:
        return self.from_logit(self.logit(self.features(s, a, s_next, means)))

    @torch.no_grad()
    def logits_of(self, s: Tensor, a: Tensor, candidates: Tensor) -> Tensor:
        """The logits of any number of rows' candidates, in bounded memory: (C, B, S) -> (C, B)."""
        pieces = zip(*(x.split(ROWS_AT_ONCE, dim=-2) for x in (s, a, candidates)), strict=True)
        return torch.cat([self.logit(self.features(*piece)) for piece in pieces], dim=1)

    def calibrate(self, logits: Tensor, stop_quantile: float, stop_margin: float) -> None:
        """Make r_min and κ mean the same on all data, from held-out candidates' logits: (C, B).

        A typical step's candidates then differ by 0.3. At a margin of 1, the best candidate falls
        under 0.6 on `stop_quantile` of the steps. The order of any two transitions is kept.
        """
        spread = logits.std(dim=0, correction=0).median()
        self.slope = torch.where(spread > 0, CALIBRATED_SPREAD / spread, 1.0)
        best = logits.amax(dim=0)
        stop_logit = torch.lerp(best.median(), best.quantile(stop_quantile), stop_margin)
        self.shift = math.log(math.expm1(CALIBRATED_STOP)) - self.slope * stop_logit
