"""A doubtful step forfeits a share of its future, as if it stopped with that chance.

The paper's stop costs nothing above r_min, so policies learn to live just there, where the model
is already wrong. Doubt has no units: it is 0 on a typical held-out row, and grows as the dynamics
reward falls or as the elites disagree.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from morec.paper.buffer import Batch
from morec.paper.rollout import FilteredModel, Step
from morec.recipe.model import Model, disagreement, relative_error

STOP_QUANTILE, STOP_MARGIN = 0.995, 3.0  # a rollout ends at this multiple of that disagreement


class UsualDisagreement(NamedTuple):
    """How far an ensemble's members lie apart on held-out rows."""

    error: Tensor  # (S,)
    median: Tensor
    most_excess: Tensor

    @staticmethod
    def on(means: Tensor, error: Tensor) -> "UsualDisagreement":
        apart = disagreement(means, error).clamp(min=1e-6)
        most = STOP_MARGIN * apart.quantile(STOP_QUANTILE)
        return UsualDisagreement(error, apart.median(), most / apart.median() - 1)

    @property
    def relative_error(self) -> float:
        """Doubt costs more where the model is worse."""
        return relative_error(self.error)

    def excess(self, means: Tensor) -> Tensor:
        """By how many times the usual disagreement these members' means (M, B, S) exceed it."""
        return (disagreement(means, self.error) / self.median - 1).clamp(min=0)


class Usual(NamedTuple):
    """What the model and the filter make of held-out rows."""

    disagreement: UsualDisagreement
    score: Tensor  # the median dynamics reward of the chosen candidate
    low_score: Tensor  # its 10% quantile
    uncertainty: Tensor  # the median of Eq. 6
    mean_uncertainty: Tensor

    @staticmethod
    @torch.no_grad()
    def on(held_out: Batch, model: Model, world: FilteredModel) -> "Usual":
        s, a, *_ = (x[:: 1 + len(x) // 2000] for x in held_out)
        step, apart = (
            world(s, a),
            UsualDisagreement.on(model.elite_means(s, a), model.error(held_out)),
        )
        score, u = step.score, step.uncertainty
        return Usual(apart, score.median(), score.quantile(0.1), u.median(), u.mean())


@dataclass(kw_only=True)
class SoftStop(FilteredModel):
    usual: Usual
    stop_on: str  # "reward", "disagreement", "both" or "nothing"
    cost: Tensor  # per unit of doubt. The learner lowers it from one candidate to the next
    at_min_reward: float = 0.0  # a fixed share instead, reached at r_min

    def step(self, s: Tensor, a: Tensor, mean: Tensor, std: Tensor) -> Step:
        step, usual = super().step(s, a, mean, std), self.usual
        doubt, stopped = torch.zeros_like(step.r), step.stopped
        if self.stop_on in ("disagreement", "both"):
            doubt = usual.disagreement.excess(mean[self.model.elites, :, :-1])
            stopped = (doubt > usual.disagreement.most_excess) | (
                stopped * (self.stop_on == "both") > 0
            )
        if self.stop_on in ("reward", "both"):
            shortfall = (usual.score - step.score) / (usual.score - usual.low_score).clamp(min=1e-6)
            doubt = torch.maximum(doubt, shortfall)
        share = self.cost * doubt
        if self.at_min_reward and self.transition_filter and self.transition_filter.min_reward:
            span = (usual.score - self.transition_filter.min_reward).clamp(min=1e-6)
            share = share + self.at_min_reward * ((usual.score - step.score) / span).clamp(0, 1)
        return step._replace(stopped=torch.maximum(stopped.float(), share.clamp(max=1)))
