"""Algorithm 1: learn a dynamics reward and a model, then practise in the filtered model."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor, nn

from morec.config import Algo, Config, RolloutConfig
from morec.paper import mobile
from morec.paper.buffer import Batch, Ring, Rows
from morec.paper.dynamics import Ensemble, ModelLearner
from morec.paper.engine import Current
from morec.paper.nets import cosine_decay
from morec.paper.reward import DynamicsReward, RewardLearner
from morec.paper.rollout import FilteredModel, Rollouts, Score, World, roll_out
from morec.paper.sac import SAC, Actor, Critics
from morec.paper.training import learn, reseed


def morec(
    data: Rows,
    config: Config,
    terminated: Score | None = None,
    r_d: Score | None = None,
    parts: "Parts | None" = None,
) -> Actor:
    """Algorithm 1. `r_d` replaces line 1, and `parts` replaces any of the paper's own parts."""
    parts = parts or Parts(data, config.as_published(), terminated)
    with torch.random.fork_rng(devices=[]):
        # Line 2: learn the ensemble P, by Eq. 1. It comes first, since a reward may build on it.
        model = parts.learn("dynamics", parts.model_learner)
        # Line 1: learn the dynamics reward r^D, by Algorithm 2.
        if not parts.config.filter:
            r_d = None
        elif r_d is None:
            r_d = parts.learn("reward", partial(parts.reward_learner, model))
        # Lines 3 to 10: roll out in the filtered model of Eq. 4, penalise, and update π and Q.
        return parts.learn("policy", partial(parts.policy_learner, model, r_d))


class Parts:
    """The learners as the paper has them. A recipe overrides some, and so can you."""

    def __init__(self, data: Rows, config: Config, terminated: Score | None = None) -> None:
        self.data, self.config, self.terminated = data, config, terminated
        self.sizes = data.obs_dim, data.action_dim

    @cached_property
    def split(self) -> tuple[Rows, Rows]:
        """Training rows and held-out ones. They are the same for all seeds."""
        with torch.random.fork_rng(devices=[]):
            reseed(0, "split")
            return self.data.split_stretches(self.config.dynamics.holdout)

    def learn(self, stage: str, make_learner: Callable[[], Any]) -> Any:
        reseed(self.config.seed, stage)
        return learn(make_learner(), self.config.seed, stage)

    def model_learner(self) -> nn.Module:
        config = self.config.dynamics
        return ModelLearner(Ensemble(*self.sizes, config), *self.split, config)

    def reward_learner(self, model: Any) -> nn.Module:
        config = self.config.reward
        return RewardLearner(DynamicsReward(*self.sizes, config), self.split[0], config)

    def policy_learner(self, model: Any, r_d: Any) -> nn.Module:
        data, config = self.data, self.config
        world = FilteredModel.of(model, r_d, config, terminated=self.terminated)
        actor, critics = Actor(*self.sizes, config.sac.hidden), Critics(*self.sizes, config.sac)
        sac = SAC(actor, critics, config.sac, floor=0.0 if config.algo == "mobile" else None)
        first = data.episode_starts()
        return PolicyLearner(data, model, world, sac, config.rollout, config.algo, first)


class PolicyLearner(nn.Module):
    """Lines 3 to 10, as MOREC-MOPO or MOREC-MOBILE."""

    def __init__(
        self,
        data: Rows,
        model: Ensemble,
        world: World,
        sac: SAC,
        rollout: RolloutConfig,
        algo: Algo,
        first_rows: Rows | None = None,
        mobile_uncertainty: Callable[..., Tensor] = mobile.uncertainty,
    ) -> None:
        super().__init__()
        self.data, self.model, self.world, self.sac = data, model, world, sac
        self.rollout, self.algo, self.epochs = rollout, algo, sac.config.epochs
        capacity = rollout.keep_epochs * rollout.starts * rollout.horizon
        self.buffer = Ring(capacity, data.table.shape[1])  # line 3
        self.penalise_at_update, self.first_rows = algo == "mobile", first_rows or data
        self.uncertainty = partial(mobile_uncertainty, model, sac)
        self.steps = [partial(self._step, with_actor) for with_actor in (False, True)]

    def run_epoch(self, epoch: int) -> dict[str, float]:
        """The body of line 4's loop."""
        rollouts = self.generate(self.starts())  # lines 5 to 7
        rows = self.penalised(rollouts)  # line 8
        self.buffer.add(rows.pack())  # line 9
        return self.describe(rollouts) | self.improve(epoch)  # line 10

    def starts(self) -> Tensor:
        """Episodes' first states are rare in the data, so a short run may draw them more often."""
        s = self.data.sample(self.rollout.starts).s
        if count := int(self.rollout.from_first * len(s)):
            s[:count] = self.first_rows.sample(count).s
        return s

    def generate(self, starts: Tensor) -> Rollouts:
        world, act = (
            partial(Current.engine.on_rows, f) for f in (self.world, self.sac.actor.sample)
        )
        return roll_out(world, act, starts, self.rollout.horizon)

    def penalised(self, rollouts: Rollouts) -> Batch:
        """r - β U, with MOPO's U. MOBILE's depends on the critics, so it waits for the update."""
        beta = self.sac.config.beta if self.algo == "mopo" else 0.0
        return rollouts.batch._replace(r=rollouts.step.r - beta * rollouts.step.uncertainty)

    def improve(self, epoch: int) -> dict[str, float]:
        config = self.sac.config
        self.sac.actor_optimiser.lr = config.actor_lr * self.actor_rate(epoch)
        for step in range(epoch * config.updates, (epoch + 1) * config.updates):
            batch = self.mixed_batch()
            loss = self.update(batch, step % config.actor_every == 0)
        q = self.sac.critics(batch.s, batch.a).detach().mean()
        return {"critic_loss": float(loss), "q": float(q), "alpha": float(self.sac.alpha)}

    def actor_rate(self, epoch: int) -> float:
        return cosine_decay(epoch / self.epochs)

    def update(self, batch: Batch, with_actor: bool) -> Tensor:
        return Current.engine.train(self.steps[with_actor], self.sac, *batch)

    def _step(self, with_actor: bool, *batch: Tensor) -> Tensor:
        return self.sac.update(Batch(*batch), with_actor)

    def mixed_batch(self) -> Batch:
        """Rows from D and from B. MOBILE penalises only the latter."""
        config, data = self.sac.config, self.data
        real_rows = int(config.batch_size * config.real_ratio)
        rows = self.buffer.sample(config.batch_size - real_rows)
        if self.penalise_at_update:
            s, a, r, *_ = Batch.unpack(rows, data.obs_dim)
            r.sub_(config.beta * self.mobile_penalty(s, a))
        return Batch.unpack(torch.cat([data.packed(data.positions(real_rows)), rows]), data.obs_dim)

    def mobile_penalty(self, s: Tensor, a: Tensor) -> Tensor:
        return Current.engine.on_rows(self.uncertainty, s, a)

    def describe(self, rollouts: Rollouts) -> dict[str, float]:
        step, starts = rollouts.step, self.rollout.starts
        return {
            "rollout_length": len(step.r) / starts,
            "stopped_share": float(((step.stopped == 1) & (step.ended < 1)).sum()) / starts,
            "ending_share": float(step.terminal.mean()),
            "model_reward": float(step.r.mean()),
            "model_std": float(step.uncertainty.mean()),
        }

    def finish(self) -> Any:
        return self.sac.actor
