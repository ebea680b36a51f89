"""Algorithm 1's loop with the recipe's additions, from a cautious policy to a bold one."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from morec.config import Algo, RolloutConfig
from morec.paper.algorithm import PolicyLearner
from morec.paper.buffer import Batch, Rows
from morec.paper.nets import cosine_decay
from morec.paper.rollout import Rollouts, World
from morec.paper.sac import SAC
from morec.recipe.anchor import STATES, AnchoredSAC
from morec.recipe.lookahead import look_ahead
from morec.recipe.model import Model
from morec.recipe.problem import Problem
from morec.recipe.settings import stretched
from morec.recipe.soft_stop import SoftStop
from morec.recipe.stop_value import PoorRewards

LATENESS = 2.5  # 1 would weigh all epochs alike
LONGEST_MEAN = 48  # epochs. Weights drift, so a mean over hundreds is worse than its last terms
LAST_ACTOR_RATE = 0.1  # of the first, at the end of each candidate's stretch


def normalised_relu(x: Tensor) -> Tensor:
    """For critics, whose values then stay bounded away from the data."""
    return F.layer_norm(x, x.shape[-1:]).relu()


class Ties(NamedTuple):
    """What holds one candidate back."""

    reach: float
    cost_per_doubt: float


class RecipeLearner(PolicyLearner):
    """One run of SAC, cut into stretches. Each leaves a candidate, and loosens the next one's ties.

    So a bold candidate starts from a cautious one, and all of them together cost one run.
    """

    model: Model

    def __init__(
        self,
        data: Rows,
        model: Model,
        world: World,
        sac: SAC,
        rollout: RolloutConfig,
        algo: Algo,
        *,
        problem: Problem,
        poor: PoorRewards,
        stop: SoftStop,
        mobile_uncertainty: Callable[..., Tensor],
    ) -> None:
        super().__init__(
            data, model, world, sac, rollout, algo, problem.first_rows, mobile_uncertainty
        )
        self.problem, self.poor, self.stop = problem, poor, stop
        self.penalise_at_update &= not sac.config.penalise_once
        lists = sac.config.reach, rollout.doubt_cost
        count = min(self.epochs, max(map(len, lists)))
        reaches, costs = (stretched(values, count) for values in lists)
        error = stop.usual.disagreement.relative_error
        self.ties = [Ties(reach, cost * error) for reach, cost in zip(reaches, costs, strict=True)]
        self.candidates = nn.ModuleList(copy.deepcopy(sac.actor) for _ in range(count))

    def _place(self, epoch: int) -> tuple[int, float]:
        """Which candidate an epoch belongs to, and how far into its stretch it begins."""
        index, into = divmod(epoch * len(self.candidates), self.epochs)
        return index, into / self.epochs

    def run_epoch(self, epoch: int) -> dict[str, float]:
        index, _ = self._place(epoch)
        self.stop.cost.fill_(self.ties[index].cost_per_doubt)
        if isinstance(self.sac, AnchoredSAC):
            self.sac.reach.fill_(self.ties[index].reach)
        metrics = super().run_epoch(epoch)
        self._average(epoch)
        return metrics | {"candidate": index + 1}

    @torch.no_grad()
    def _average(self, epoch: int) -> None:
        """A candidate is the mean of the actor's weights so far, with most weight on late epochs.

        One epoch's policy can differ from the next by most of its return. A policy from scratch
        is left as the paper has it.
        """
        earlier_epochs = min(epoch, LONGEST_MEAN) if isinstance(self.sac, AnchoredSAC) else 0
        share = LATENESS / (earlier_epochs + LATENESS)
        old, new = (self.candidates[self._place(x)[0]] for x in (max(0, epoch - 1), epoch))
        actors = new.parameters(), old.parameters(), self.sac.actor.parameters()
        for mean, earlier, latest in zip(*actors, strict=True):
            mean.copy_(earlier.lerp(latest, share))

    def actor_rate(self, epoch: int) -> float:
        least = LAST_ACTOR_RATE * (len(self.candidates) > 1)
        return least + (1 - least) * cosine_decay(self._place(epoch)[1])

    def starts(self) -> Tensor:
        return self.problem.practice_starts(super().starts())

    def penalised(self, rollouts: Rollouts) -> Batch:
        config, batch = self.sac.config, super().penalised(rollouts)
        width = self.data.obs_dim  # what a world carries beside a state is no part of it
        batch = batch._replace(s=batch.s[:, :width], s_next=batch.s_next[:, :width])
        if self.algo == "mobile" and config.penalise_once:  # n steps need each one's penalty
            r = batch.r - config.beta * self.mobile_penalty(batch.s, self.problem.applied(batch.a))
            if isinstance(self.sac, AnchoredSAC):  # any lower, and ending the episode would pay
                r = torch.maximum(r, batch.r.clamp(max=self.poor.per_step))
            batch = batch._replace(r=r)
        batch = self.poor.after_stops(batch, rollouts.step, self.rollout.stop_value, config.gamma)
        if config.lookahead == 1:
            return batch
        return look_ahead(batch, rollouts.origin, config.lookahead, config.gamma)

    def improve(self, epoch: int) -> dict[str, float]:
        if isinstance(self.sac, AnchoredSAC):
            real = int(STATES * self.sac.config.real_ratio)
            imagined = self.buffer.sample(STATES - real)[:, : self.data.obs_dim]
            s = torch.cat([self.data.sample(real).s, imagined])
            self.sac.anchor(s, self._doubt)
        return super().improve(epoch)

    def _doubt(self, s: Tensor, a: Tensor) -> Tensor:
        usual = self.stop.usual.disagreement
        means = self.model.elite_means(s, self.problem.applied(a))
        return usual.relative_error * usual.excess(means)

    def drop_from(self, epoch: int) -> bool:
        """Give up this epoch's candidate and the later ones. Is any left?"""
        del self.candidates[self._place(epoch)[0] :]
        return len(self.candidates) > 0

    def finish(self) -> Any:
        return self.candidates
