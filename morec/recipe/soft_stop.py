"""A doubtful step forfeits a share of its future, as if it stopped with that chance.

The paper's stop costs nothing above r_min, so policies learn to live just there, where the model
is already wrong. Doubt has no units: it is 0 on a typical held-out row, and grows as the dynamics
reward falls or as the elites disagree.
"""

from dataclasses import dataclass, replace
from functools import partial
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
        step = world(s, a)
        apart = UsualDisagreement.on(model.elite_means(s, a), model.error(held_out))
        score, u = step.score, step.uncertainty
        return Usual(apart, score.median(), score.quantile(0.1), u.median(), u.mean())


@dataclass(frozen=True, eq=False)
class SoftStop:
    world: FilteredModel
    usual: Usual
    on: str  # "disagreement", "both", or else nothing
    cost: Tensor  # per unit of doubt. The learner lowers it from one candidate to the next

    def __call__(self, s: Tensor, a: Tensor) -> Step:
        world, usual, (mean, std) = self.world, self.usual, self.world.model(s, a)
        means = mean[: world.elites, :, :-1]
        if chooser := world.transition_filter:  # which spares the reward a second pass of the model
            chooser = replace(chooser, reward=partial(chooser.reward, means=means))  # type: ignore[call-arg]
        step = replace(world, transition_filter=chooser).step(s, a, mean, std)
        if self.on not in ("disagreement", "both"):
            return step
        doubt = usual.disagreement.excess(means)
        stopped = (doubt > usual.disagreement.most_excess).float()
        if self.on == "both":
            shortfall = (usual.score - step.score) / (usual.score - usual.low_score).clamp(min=1e-6)
            doubt, stopped = doubt.maximum(shortfall), stopped.maximum(step.stopped)
        return step._replace(stopped=stopped.maximum((self.cost * doubt).clamp(max=1)))
