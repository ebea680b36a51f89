"""Algorithm 1: learn a dynamics reward and a model, then practise in the filtered model."""

from typing import Any

import torch
from torch import Tensor, nn

from morec.config import Algo, Config, RolloutConfig
from morec.paper import mobile
from morec.paper.buffer import Batch, Ring, Rows
from morec.paper.dynamics import Ensemble, ModelLearner
from morec.paper.nets import cosine_decay
from morec.paper.reward import DynamicsReward, RewardLearner
from morec.paper.rollout import FilteredModel, Rollouts, Score, TransitionFilter, World, roll_out
from morec.paper.sac import SAC, Actor, Critics


def morec(
    data: Rows, config: Config, terminated: Score | None = None, r_d: Score | None = None
) -> Actor:
    """Algorithm 1, with the settings of `Config(recipe="paper")`. `r_d` replaces line 1."""
    config, sizes = config.filled(), (data.obs_dim, data.action_dim)
    rollout, (train, held_out) = config.rollout, data.split(config.dynamics.holdout)
    # Line 1: learn the dynamics reward r^D, by Algorithm 2.
    r_d = r_d or learn(RewardLearner(DynamicsReward(*sizes, config.reward), train, config.reward))
    # Line 2: learn the ensemble P, by Eq. 1.
    model = learn(ModelLearner(Ensemble(*sizes, config.dynamics), train, held_out, config.dynamics))
    # Eq. 4: r^D chooses among the ensemble's guesses, and stops a rollout under r_min.
    transition_filter = TransitionFilter(r_d, rollout.kappa, rollout.min_reward)
    world = FilteredModel(model, transition_filter, terminated, rollout.draws)
    # Lines 3 to 10: roll out, penalise, and update π and Q.
    sac = SAC(Actor(*sizes, config.sac.hidden), Critics(*sizes, config.sac), config.sac)
    return learn(PolicyLearner(data, model, world, sac, rollout, config.algo))


def learn(learner: Any) -> Any:
    """Run a learner's epochs until they are over, or one returns None, and take its result."""
    for epoch in range(learner.epochs):
        if learner.run_epoch(epoch) is None:
            break
    return learner.finish()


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
    ) -> None:
        super().__init__()
        self.data, self.model, self.world, self.sac = data, model, world, sac
        self.rollout, self.algo, self.epochs = rollout, algo, sac.config.epochs
        capacity = rollout.keep_epochs * rollout.starts * rollout.horizon
        self.buffer = Ring(capacity, data.table.shape[1])  # line 3
        self.penalise_at_update = algo == "mobile"

    def run_epoch(self, epoch: int) -> dict[str, float]:
        """The body of line 4's loop."""
        rollouts = self.generate(self.starts())  # lines 5 to 7
        rows = self.penalised(rollouts)  # line 8
        self.buffer.add(rows.pack())  # line 9
        return self.describe(rollouts) | self.improve(epoch)  # line 10

    def starts(self) -> Tensor:
        return self.data.sample(self.rollout.starts).s

    def generate(self, starts: Tensor) -> Rollouts:
        return roll_out(self.world, self.sac.actor.sample, starts, self.rollout.horizon)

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
        return self.sac.update(batch, with_actor)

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
        return mobile.uncertainty(self.model, self.sac, s, a)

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
