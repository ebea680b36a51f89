"""Eq. 4's choice for a reward that knows the ensemble, and two controls that do without it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from morec.paper.rollout import FilteredModel, pick, pick_at_random


@dataclass
class Selection(FilteredModel):
    select: str = "reward"  # or "random", or the elites' "mean"

    def choose(self, s: Tensor, a: Tensor, mean: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
        if self.select == "mean":
            candidates = mean.mean(dim=0, keepdim=True).clamp(self.model.low, self.model.high)
        else:
            candidates = self.model.draw(mean, std, self.draws).flatten(0, 1)
            if self.select == "random" or self.transition_filter is None:
                candidates = pick_at_random(candidates)[None]
        if self.transition_filter is None:
            return candidates[0], torch.zeros_like(s[:, 0])
        choice, score = self.transition_filter.choose(s, a, candidates[..., :-1], mean[..., :-1])
        return pick(candidates, choice), score
