"""The default recipe's policy learning: Algorithm 1's steps, from a cautious policy to a bold one.

One run of SAC is cut into stretches. Each leaves a candidate, and loosens the next one's ties. So
a bold candidate starts from a cautious one, and all of them together cost one run.
"""

import copy
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from morec.paper import mobile
from morec.paper.algorithm import draw_starts, mixed_batch, model_buffer
from morec.paper.buffer import Batch
from morec.paper.nets import cosine_decay
from morec.paper.protocols import Policy, Score
from morec.paper.rollout import Rollouts, roll_out
from morec.paper.sac import SAC, Actor, Critics
from morec.recipe.anchor import Anchored
from morec.recipe.lookahead import look_ahead
from morec.recipe.model import Model
from morec.recipe.problem import Problem
from morec.recipe.rescale import Rescaled, RescaledRows
from morec.recipe.rule import stretched
from morec.recipe.soft_stop import SoftStop, Usual
from morec.recipe.stop_value import PoorRewards, after_stops
from morec.settings import Settings

VALUE_SCALE = 0.1  # of standard rewards, so that a short run's critics can reach their values
TYPICAL_UNCERTAINTY = 0.1  # in standard rewards: what β = 1 charges on a typical held-out row
LATENESS = 2.5  # of the weights' mean. 1 would weigh all epochs alike
LONGEST_MEAN = 48  # epochs. Weights drift, so a mean over hundreds is worse than its last terms
LAST_ACTOR_RATE = 0.1  # of the first, at the end of each candidate's stretch


class CandidateLearner(nn.Module):
    """MOREC-MOPO or MOREC-MOBILE. With no reward there is no filter, and nothing else changes."""

    def __init__(
        self,
        problem: Problem,
        model: Model,
        reward: Score | None,
        clone: Actor,
        usual: Usual,
        settings: Settings,
        mobile_uncertainty: Callable[..., Tensor] = mobile.uncertainty,
    ) -> None:
        super().__init__()
        rollout, sac = settings.rollout, settings.sac
        self.problem, self.usual, self.settings = problem, usual, settings
        filtered = model.filtered(reward, rollout, problem.terminated)
        self.stop = SoftStop(filtered, usual, rollout.stop_on, torch.zeros(()))
        world = problem.around(self.stop, problem.limits(usual.disagreement.error))
        # A penalty on every step would be a reason to end the episode, so a usual step pays none.
        weight = VALUE_SCALE * TYPICAL_UNCERTAINTY / max(float(usual.uncertainty), 1e-6)
        world = Rescaled(world, VALUE_SCALE, 0.0, weight, float(usual.mean_uncertainty))
        self.world = problem.for_practice(world)

        self.data = RescaledRows(problem.data, VALUE_SCALE, 0.0)
        self.poor = PoorRewards.of(self.data.spread(), problem.ending)
        self.stop_value = self.poor.floor(sac.gamma) if rollout.stop_value == "floor" else 0.0
        critics = Critics(self.data.obs_dim, self.data.action_dim, sac)
        # Some room under the lowest value, or a penalty would be lost where all is poor.
        self.anchored = Anchored(clone, critics, sac, floor=min(0.0, self.stop_value) - 1)
        self.policy: Policy = self.sac.actor.sample
        self.update, self.uncertainty = self.anchored.update, None
        if settings.algo == "mobile":
            self.uncertainty = partial(mobile_uncertainty, filtered, self.sac)

        self.buffer, self.epochs = model_buffer(self.data, rollout), sac.epochs
        count = min(self.epochs, max(len(sac.reach), len(rollout.doubt_cost)))
        self.reaches, self.costs = stretched(sac.reach, count), stretched(rollout.doubt_cost, count)
        self.candidates = nn.ModuleList(copy.deepcopy(self.sac.actor) for _ in range(count))

    @property
    def sac(self) -> SAC:
        return self.anchored.sac

    def run_epoch(self, epoch: int) -> dict[str, float]:
        rollout, (index, _) = self.settings.rollout, self._place(epoch)
        self.stop.cost.fill_(self.costs[index] * self.usual.disagreement.relative_error)
        self.anchored.reach.fill_(self.reaches[index])
        starts = self.problem.for_start(draw_starts(self.data, self.problem.first_rows, rollout))
        rollouts = roll_out(self.world, self.policy, starts, rollout.horizon)
        self.buffer.add(self.penalised(rollouts).pack())
        metrics = rollouts.metrics() | self.improve(epoch)
        self._average(epoch)
        return metrics | {"candidate": index + 1}

    def penalised(self, rollouts: Rollouts) -> Batch:
        """Returns over n steps need each one's penalty, so MOBILE's too is charged here."""
        sac, width, batch = self.settings.sac, self.data.obs_dim, rollouts.batch
        s, s_next = batch.s[:, :width], batch.s_next[:, :width]  # a world may carry more
        if self.uncertainty is None:
            r = batch.r - sac.beta * rollouts.step.uncertainty
        else:
            r = batch.r - sac.beta * self.uncertainty(s, self.problem.applied(batch.a))
            r = r.maximum(batch.r.clamp(max=self.poor.per_step))  # any lower, and an end would pay
        r = r + after_stops(rollouts.step, self.stop_value, sac.gamma)
        batch = batch._replace(s=s, r=r, s_next=s_next)
        return look_ahead(batch, rollouts.origin, sac.lookahead, sac.gamma)

    def improve(self, epoch: int) -> dict[str, float]:
        sac = self.settings.sac
        least = LAST_ACTOR_RATE * (len(self.candidates) > 1)
        rate = least + (1 - least) * cosine_decay(self._place(epoch)[1])
        self.sac.actor_optimiser.lr = sac.actor_lr * rate
        # One draw serves the epoch. Every nth row of it makes a batch of the same mix.
        real, n = int(sac.batch_size * sac.real_ratio), sac.updates
        drawn = mixed_batch(self.data, self.buffer, n * real, n * (sac.batch_size - real))
        for step in range(n):
            batch = Batch._make(column[step::n] for column in drawn)
            loss = self.update(batch, (epoch * n + step) % sac.actor_every == 0)
        return self.sac.metrics(batch, loss)

    def _place(self, epoch: int) -> tuple[int, float]:
        """Which candidate an epoch belongs to, and how far into its stretch it begins."""
        index, into = divmod(epoch * len(self.candidates), self.epochs)
        return index, into / self.epochs

    @torch.no_grad()
    def _average(self, epoch: int) -> None:
        """A candidate is the mean of the actor's weights so far, with most weight on late epochs.

        One epoch's policy can differ from the next by most of its return.
        """
        share = LATENESS / (min(epoch, LONGEST_MEAN) + LATENESS)
        old, new = (self.candidates[self._place(x)[0]] for x in (max(0, epoch - 1), epoch))
        actors = new.parameters(), old.parameters(), self.sac.actor.parameters()
        for mean, earlier, latest in zip(*actors, strict=True):
            mean.copy_(earlier.lerp(latest, share))

    def drop_from(self, epoch: int) -> bool:
        """Give up this epoch's candidate and the later ones. Is any left?"""
        del self.candidates[self._place(epoch)[0] :]
        return len(self.candidates) > 0

    def finish(self) -> nn.ModuleList:
        return self.candidates
