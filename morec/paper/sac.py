"""Soft actor-critic (Haarnoja et al. 2018), shared by MOPO and MOBILE. Actions lie in [-1, 1]."""

import copy
import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from morec.config import SacConfig
from morec.paper.buffer import Batch
from morec.paper.nets import MLP, Adam, GaussianMLP, gaussian_log_density


class Actor(nn.Module):
    """π_φ: a Gaussian squashed by tanh, which reads the first `seen` columns of a state."""

    def __init__(self, seen: int, action_dim: int, hidden: Sequence[int]) -> None:
        super().__init__()
        self.seen, self.gaussian = seen, GaussianMLP(seen, hidden, action_dim)

    def forward(self, s: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """A sampled action, its log density, and the most likely action."""
        mean, log_std = self.gaussian(s[..., : self.seen])
        u = mean + log_std.exp() * torch.randn_like(mean)
        log_slope = 2 * (math.log(2) - u - F.softplus(-2 * u))  # log(1 - tanh² u), stably
        log_pi = (gaussian_log_density(u, mean, log_std) - log_slope).sum(dim=-1)
        return u.tanh(), log_pi, mean.tanh()

    def sample(self, s: Tensor) -> Tensor:
        mean, log_std = self.gaussian(s[..., : self.seen])
        return (mean + log_std.exp() * torch.randn_like(mean)).tanh()

    def mode(self, s: Tensor) -> Tensor:
        return self.gaussian(s[..., : self.seen])[0].tanh()


class Critics(nn.Module):
    """Q_ψ(s, a) for K critics: (K, B)."""

    def __init__(self, obs_dim: int, action_dim: int, config: SacConfig) -> None:
        super().__init__()
        self.net = MLP([obs_dim + action_dim, *config.hidden, 1], config.critics)

    def forward(self, s: Tensor, a: Tensor) -> Tensor:
        return self.net(torch.cat([s, a], dim=-1)).squeeze(-1)


class SAC(nn.Module):
    """`floor`, if given, is the lowest target that a critic is taught, as in MOBILE."""

    def __init__(
        self, actor: Actor, critics: Critics, config: SacConfig, floor: float | None = None
    ) -> None:
        super().__init__()
        self.actor, self.critics, self.config, self.floor = actor, critics, config, floor
        self.targets = copy.deepcopy(critics).requires_grad_(False)
        first_alpha = config.fixed_alpha or config.initial_alpha
        self.log_alpha = nn.Parameter(torch.tensor(math.log(first_alpha)))
        self.actor_optimiser = Adam(actor.parameters(), config.actor_lr)
        self.critic_optimiser = Adam(critics.parameters(), config.critic_lr)
        self.alpha_optimiser = Adam([self.log_alpha], 0 if config.fixed_alpha else config.alpha_lr)

    @property
    def alpha(self) -> Tensor:
        return self.log_alpha.detach().exp().clamp(max=1)

    def update(self, batch: Batch, with_actor: bool = True) -> Tensor:
        """One step of the critics, then of the actor and α. Returns the critics' loss."""
        loss = self.critic_optimiser.descend(critic_loss(self, batch))
        if with_actor:
            self.update_actor(batch.s)
        with torch.no_grad():
            slow, fast = self.targets.parameters(), self.critic_optimiser.trained
            torch._foreach_lerp_(list(slow), fast, self.config.tau)
        return loss

    def update_actor(self, s: Tensor) -> None:
        a, log_pi, _ = self.actor(s)
        self.actor_optimiser.descend(actor_loss(self, s, a, log_pi))
        self.alpha_optimiser.descend(alpha_loss(self, a, log_pi))


def critic_loss(sac: SAC, batch: Batch) -> Tensor:
    """The soft Bellman residual, summed over critics."""
    with torch.no_grad():
        if sac.config.entropy_backup:
            a_next, log_pi, _ = sac.actor(batch.s_next)
            value = sac.targets(batch.s_next, a_next).amin(dim=0) - sac.alpha * log_pi
        else:
            value = sac.targets(batch.s_next, sac.actor.sample(batch.s_next)).amin(dim=0)
        target = batch.r + sac.config.gamma * (1 - batch.terminal) * value
        if sac.floor is not None:
            target = target.clamp(min=sac.floor)
    return (sac.critics(batch.s, batch.a) - target).square().mean(dim=1).sum()


def actor_loss(sac: SAC, s: Tensor, a: Tensor, log_pi: Tensor) -> Tensor:
    """E[α log π - Q], for actions that the actor has just drawn."""
    return (sac.alpha * log_pi - sac.critics(s, a).amin(dim=0)).mean()


def alpha_loss(sac: SAC, a: Tensor, log_pi: Tensor) -> Tensor:
    """α falls while the entropy exceeds its target, which is -1 per action in the paper."""
    return sac.log_alpha * (-log_pi.detach().mean() - sac.config.target_entropy * a.shape[-1])
