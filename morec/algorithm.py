"""Algorithm 1, lines 3 to 10: roll out in the filtered model, then update SAC."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from morec import mobile, mopo
from morec.buffer import Batch, Ring, Rows
from morec.config import Config, given
from morec.dynamics import Ensemble
from morec.fast.distill import DistilledReward
from morec.fast.fuse import fuse
from morec.fast.mode import in_chunks
from morec.nets import cosine_decay
from morec.reward import DynamicsReward
from morec.rollout import Score, TransitionFilter, World, look_ahead, roll_out
from morec.sac import SAC

POOR_REWARD_QUANTILE = 0.01
TYPICAL_SCORE_ROWS = 1024


@dataclass(frozen=True)
class Problem:
    """All that policy learning knows of the data and the task."""

    data: Rows
    column_scale: Tensor  # (S + 1,), from standardised (s', r) to the units that β applies to
    terminated: Score | None = None
    task_reward: Score | None = None
    first_rows: Rows | None = None  # of the logged episodes


def make_world(problem: Problem, model: Ensemble, reward: Score | None, config: Config) -> World:
    """The elites, behind the filter if there is a dynamics reward."""
    rollout, transition_filter = config.rollout, None
    if reward is not None:
        transition_filter = TransitionFilter(reward, given(rollout.kappa), rollout.min_reward)
    return World(
        model,
        members=(0, config.dynamics.elites),
        terminated=problem.terminated,
        task_reward=problem.task_reward,
        transition_filter=transition_filter,
        select=rollout.select,
        draws=rollout.draws,
        all_spreads=config.algo == "mopo",
    )


class PolicyLearner(nn.Module):
    """MOREC-MOPO or MOREC-MOBILE. With no reward there is no filter, and nothing else changes."""

    def __init__(
        self, problem: Problem, model: Ensemble, reward: DynamicsReward | None, config: Config
    ) -> None:
        super().__init__()
        data, rollout = problem.data, config.rollout
        self.data, self.model, self.config, self.epochs = data, model, config, config.sac.epochs
        self.first_rows = problem.first_rows or data
        self.poor_reward = data.spread().r.quantile(POOR_REWARD_QUANTILE)
        lowest_target = None
        if config.algo == "mobile":  # its published floor of 0 is wrong for negative returns
            lowest_target = self.poor_reward.clamp(max=0) / (1 - given(config.sac.gamma))
            lowest_target *= rollout.stop_value != "zero"
        seen = data.layout._replace(history=config.logs.history).obs_dim
        self.sac = SAC(data.obs_dim, data.action_dim, config.sac, lowest_target, seen)
        capacity = rollout.keep_epochs * given(rollout.starts) * given(rollout.horizon)
        self.buffer = Ring(capacity, data.table.shape[1])  # line 3
        self.student = None
        if reward is not None and config.speed.distill:
            self.student = DistilledReward(reward, model, rollout.draws)
        self.world = make_world(problem, model, self.student or reward, config)
        self.typical_score = None
        if reward is not None and rollout.soft_stop and rollout.min_reward:
            s, a, *_ = data.sample(TYPICAL_SCORE_ROWS)
            self.typical_score = (
                make_world(problem, model, reward, config).step(s, a).score.median()
            )
        self.mopo_penalty = partial(mopo.uncertainty, problem.column_scale)
        self.updates = [fuse(partial(self._update, flag), self.sac) for flag in (False, True)]

    def run_epoch(self, epoch: int) -> dict[str, float]:
        return self.generate() | self.improve(epoch)

    def generate(self) -> dict[str, float]:
        """Lines 5 to 9."""
        rollout, sac = self.config.rollout, self.config.sac
        starts = self.starts()
        if self.student is not None and len(self.buffer) == 0:
            self.student.refresh(*self.data.spread()[:2])
        policy, horizon = self.sac.actor.sample, given(rollout.horizon)
        rollouts = roll_out(self.world, policy, starts, horizon, self.mopo_penalty)
        batch, stopped, u = rollouts.batch, rollouts.stopped, rollouts.penalty
        s, a, r, s_next, terminal = batch
        if self.config.algo == "mopo":
            r = r - given(sac.beta) * u  # line 8
        elif sac.penalise_once:
            r = r - given(sac.beta) * in_chunks(lambda *x: (self.mobile_penalty(*x),), s, a)[0]
        if rollout.stop_value == "critic":  # a terminal would pay for escaping negative rewards
            r, terminal = torch.where(stopped, r.minimum(self.poor_reward), r), terminal * ~stopped
        elif self.typical_score is not None:
            terminal = torch.maximum(terminal, self.soft_stop(rollouts.score))
        rows, steps = Batch(s, a, r, s_next, terminal), given(sac.lookahead)
        self.buffer.add(look_ahead(rows, rollouts.origin, steps, given(sac.gamma)).pack())
        agreement = self.student.refresh(s, a) if self.student else {}
        return agreement | {
            "rollout_length": len(r) / len(starts),
            "stopped_share": float(stopped.sum()) / len(starts),
            "ending_share": float(terminal.mean()),
            "model_reward": float(batch.r.mean()),
            "model_std": float(u.mean()),
        }

    def starts(self) -> Tensor:
        """Logged states, with episodes' first ones among them more often than in the data."""
        rollout = self.config.rollout
        s = self.data.sample(given(rollout.starts)).s
        if count := int(given(rollout.from_first) * len(s)):
            s[:count] = self.first_rows.sample(count).s
        return s

    def mobile_penalty(self, s: Tensor, a: Tensor) -> Tensor:
        return mobile.uncertainty(self.model, self.sac, s, a, self.config.speed.mobile_draws)

    def soft_stop(self, score: Tensor) -> Tensor:
        """The share of its future that a step forfeits: none at a typical score, most at r_min."""
        rollout, typical = self.config.rollout, given(self.typical_score)
        doubt = (typical - score) / (typical - rollout.min_reward).clamp(min=1e-6)
        return given(rollout.soft_stop) * doubt.clamp(0, 1)

    def improve(self, epoch: int) -> dict[str, float]:
        """Line 10."""
        config = self.config.sac
        self.sac.actor_optimiser.lr = config.actor_lr * cosine_decay(epoch / self.epochs)
        for step in range(epoch * config.updates, (epoch + 1) * config.updates):
            batch = self.mixed_batch()
            loss = self.updates[step % config.actor_every == 0](batch.pack())
        with torch.no_grad():
            q = self.sac.critics(batch.s, batch.a).mean()
        return {"critic_loss": float(loss), "q": float(q), "alpha": float(self.sac.alpha)}

    def _update(self, with_actor: bool, rows: Tensor) -> Tensor:
        return self.sac.update(Batch.unpack(rows, self.data.obs_dim), with_actor)

    def mixed_batch(self) -> Batch:
        """Rows from the data and from the model buffer. MOBILE penalises only the latter."""
        config = self.config.sac
        real_rows = int(config.batch_size * given(config.real_ratio))
        rows = self.buffer.sample(config.batch_size - real_rows)
        if self.config.algo == "mobile" and not config.penalise_once:
            s, a, r, *_ = Batch.unpack(rows, self.data.obs_dim)
            r.sub_(given(config.beta) * self.mobile_penalty(s, a))
        rows = torch.cat([self.data.sample(real_rows).pack(), rows])
        return Batch.unpack(rows, self.data.obs_dim)
