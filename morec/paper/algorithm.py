"""Algorithm 1: learn a dynamics reward and a model, then practise in the filtered model."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from . import mobile
from .buffer import Batch, Ring, Rows
from .dynamics import ModelLearner
from .nets import GaussianMLP, cosine_decay
from .protocols import Dataset, Dynamics, Policy, Score, learn
from .reward import RewardLearner
from .rollout import FilteredModel, Rollouts, TransitionFilter, World, bounds_of, roll_out
from .sac import SAC, Actor, Critics
from .settings import RolloutSettings, Settings

Uncertainty = Callable[[Tensor, Tensor], Tensor]  # s, a -> (B,)


def morec(
    data: Dataset,
    settings: Settings,
    terminated: Score | None = None,
    r_d: Score | None = None,
    model: Dynamics | None = None,
) -> Actor:
    """Algorithm 1, in the data's own units. `r_d` replaces line 1, and `model` line 2.

    Rollouts end only where `terminated` says so. Actions keep to their logged range.
    """
    if r_d is not None and not settings.filter:
        raise ValueError("A dynamics reward needs the filter. Leave out r_d or filter=False.")
    rows, rollout = Rows.of(data), settings.rollout
    known = rows.subset(torch.tensor(~data.unknown_next))
    train, held_out = known.split_stretches(settings.dynamics.holdout)
    # Line 1: learn the dynamics reward r^D, by Algorithm 2.
    if r_d is None and settings.filter:
        r_d = learn(RewardLearner(train, settings.reward))
    # Line 2: learn the ensemble P, by Eq. 1.
    if model is None:
        model = learn(ModelLearner(train, held_out, settings.dynamics))
    # Lines 3 to 10: roll out in the filtered model of Eq. 4, penalise, and update π and Q.
    chooser = None if r_d is None else TransitionFilter.of(r_d, rollout)
    elites, bounds = settings.dynamics.elites, bounds_of(rows[:])
    world = FilteredModel(model, chooser, terminated, elites, rollout.draws, bounds)
    low, high = rows[:].a.aminmax(dim=0)
    gaussian = GaussianMLP(rows.obs_dim, settings.sac.hidden, rows.action_dim)
    actor = Actor(gaussian, lambda a: (high + low) / 2 + (high - low) / 2 * a)
    critics = Critics(rows.obs_dim, rows.action_dim, settings.sac)
    is_mobile = settings.algo == "mobile"
    sac = SAC(actor, critics, settings.sac, floor=0.0 if is_mobile else None)
    uncertainty = partial(mobile.uncertainty, world, sac) if is_mobile else None
    return learn(PolicyLearner(rows, rows.episode_starts(), world, sac, rollout, uncertainty))


class PolicyLearner(nn.Module):
    """Lines 3 to 10: MOREC-MOPO, or with MOBILE's `uncertainty` MOREC-MOBILE."""

    def __init__(
        self,
        data: Rows,
        first_rows: Rows,
        world: World,
        sac: SAC,
        rollout: RolloutSettings,
        uncertainty: Uncertainty | None = None,
    ) -> None:
        super().__init__()
        self.data, self.first_rows, self.world, self.sac = data, first_rows, world, sac
        self.rollout, self.uncertainty, self.epochs = rollout, uncertainty, sac.settings.epochs
        self.buffer = model_buffer(data, rollout)  # line 3
        self.policy: Policy = sac.actor.sample
        self.update = sac.update

    def run_epoch(self, epoch: int) -> dict[str, float]:
        """The body of line 4's loop."""
        starts = draw_starts(self.data, self.first_rows, self.rollout)
        rollouts = roll_out(self.world, self.policy, starts, self.rollout.horizon)  # lines 5 to 7
        self.buffer.add(self.penalised(rollouts).pack())  # lines 8 and 9
        return rollouts.metrics() | self.improve(epoch)  # line 10

    def penalised(self, rollouts: Rollouts) -> Batch:
        """r - β U, with MOPO's U. MOBILE's depends on the critics, so it waits for the update."""
        beta = 0.0 if self.uncertainty else self.sac.settings.beta
        return rollouts.batch._replace(r=rollouts.step.r - beta * rollouts.step.uncertainty)

    def improve(self, epoch: int) -> dict[str, float]:
        settings = self.sac.settings
        self.sac.actor_optimiser.lr = settings.actor_lr * cosine_decay(epoch / self.epochs)
        real = int(settings.batch_size * settings.real_ratio)
        for step in range(epoch * settings.updates, (epoch + 1) * settings.updates):
            batch = mixed_batch(self.data, self.buffer, real, settings.batch_size - real)
            if self.uncertainty and real < settings.batch_size:  # only the model's rows pay
                batch.r[real:] -= settings.beta * self.uncertainty(batch.s[real:], batch.a[real:])
            loss = self.update(batch, step % settings.actor_every == 0)
        return self.sac.metrics(batch, loss)

    def finish(self) -> Actor:
        return self.sac.actor


def model_buffer(data: Rows, rollout: RolloutSettings) -> Ring:
    return Ring(rollout.keep_epochs * rollout.starts * rollout.horizon, data.table.shape[1])


def draw_starts(data: Rows, first_rows: Rows, rollout: RolloutSettings) -> Tensor:
    """Episodes' first states are rare in the data, so a short run may draw them more often."""
    s = data.sample(rollout.starts).s
    if count := int(rollout.from_first * len(s)):
        s[:count] = first_rows.sample(count).s
    return s


def mixed_batch(data: Rows, buffer: Ring, real: int, imagined: int) -> Batch:
    """So many rows from D, and then so many from B."""
    rows = buffer.sample(imagined)
    return Batch.unpack(torch.cat([data.packed(data.positions(real)), rows]), data.obs_dim)
