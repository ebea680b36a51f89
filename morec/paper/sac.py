"""Soft actor-critic (Haarnoja et al. 2018), shared by MOPO and MOBILE."""

import copy
import math
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .buffer import Batch
from .nets import MLP, Adam, GaussianMLP, gaussian_log_density
from .settings import SacSettings


class Actor(nn.Module):
    """π_φ: a Gaussian squashed by tanh. `stretch` maps [-1, 1] to the actions' range, if other."""

    def __init__(
        self, gaussian: GaussianMLP, stretch: Callable[[Tensor], Tensor] | None = None
    ) -> None:
        super().__init__()
        self.gaussian, self.stretch = gaussian, stretch or nn.Identity()

    def forward(self, s: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """A sampled action, its log density, and the most likely action."""
        mean, log_std = self.gaussian(s)
        u = mean + log_std.exp() * torch.randn_like(mean)
        log_slope = 2 * (math.log(2) - u - F.softplus(-2 * u))  # log(1 - tanh² u), stably
        log_pi = (gaussian_log_density(u, mean, log_std) - log_slope).sum(dim=-1)
        return self.stretch(u.tanh()), log_pi, self.stretch(mean.tanh())

    def sample(self, s: Tensor) -> Tensor:
        mean, log_std = self.gaussian(s)
        return self.stretch((mean + log_std.exp() * torch.randn_like(mean)).tanh())

    def mode(self, s: Tensor) -> Tensor:
        return self.stretch(self.gaussian(s)[0].tanh())


class Critics(nn.Module):
    """Q_ψ(s, a) for K critics: (K, B)."""

    def __init__(self, obs_dim: int, action_dim: int, settings: SacSettings) -> None:
        super().__init__()
        self.net = MLP([obs_dim + action_dim, *settings.hidden, 1], settings.critics)

    def forward(self, s: Tensor, a: Tensor) -> Tensor:
        return self.net(torch.cat([s, a], dim=-1)).squeeze(-1)


class SAC(nn.Module):
    """`floor`, if given, is the lowest target that a critic is taught, as in MOBILE."""

    def __init__(
        self, actor: Actor, critics: Critics, settings: SacSettings, floor: float | None = None
    ) -> None:
        super().__init__()
        self.actor, self.critics, self.settings, self.floor = actor, critics, settings, floor
        self.targets = copy.deepcopy(critics).requires_grad_(False)
        self.log_alpha = nn.Parameter(torch.tensor(math.log(settings.initial_alpha)))
        self.actor_optimiser = Adam(actor.parameters(), settings.actor_lr)
        self.critic_optimiser = Adam(critics.parameters(), settings.critic_lr)
        self.alpha_optimiser = Adam([self.log_alpha], settings.alpha_lr)

    @property
    def alpha(self) -> Tensor:
        return self.log_alpha.detach().exp().clamp(max=1)

    def update(self, batch: Batch, with_actor: bool = True) -> Tensor:
        """One step of the critics, then of the actor and α. Returns the critics' loss."""
        loss = self.update_critics(batch)
        if with_actor:
            a, log_pi, _ = self.actor(batch.s)
            self.actor_optimiser.descend(actor_loss(self, batch.s, a, log_pi))
            self.alpha_optimiser.descend(alpha_loss(self, a, log_pi))
        return loss

    def update_critics(self, batch: Batch) -> Tensor:
        loss = self.critic_optimiser.descend(critic_loss(self, batch))
        with torch.no_grad():
            slow, fast = self.targets.parameters(), self.critic_optimiser.trained
            torch._foreach_lerp_(list(slow), fast, self.settings.tau)
        return loss

    def metrics(self, batch: Batch, critic_loss: Tensor) -> dict[str, float]:
        q = self.critics(batch.s, batch.a).detach().mean()
        return {"critic_loss": float(critic_loss), "q": float(q), "alpha": float(self.alpha)}


def critic_loss(sac: SAC, batch: Batch) -> Tensor:
    """The soft Bellman residual, summed over critics."""
    with torch.no_grad():
        if sac.settings.entropy_backup:
            a_next, log_pi, _ = sac.actor(batch.s_next)
            value = sac.targets(batch.s_next, a_next).amin(dim=0) - sac.alpha * log_pi
        else:
            value = sac.targets(batch.s_next, sac.actor.sample(batch.s_next)).amin(dim=0)
        target = batch.r + sac.settings.gamma * (1 - batch.terminal) * value
        if sac.floor is not None:
            target = target.clamp(min=sac.floor)
    return (sac.critics(batch.s, batch.a) - target).square().mean(dim=1).sum()


def actor_loss(sac: SAC, s: Tensor, a: Tensor, log_pi: Tensor) -> Tensor:
    """E[α log π - Q], for actions that the actor has just drawn."""
    return (sac.alpha * log_pi - sac.critics(s, a).amin(dim=0)).mean()


def alpha_loss(sac: SAC, a: Tensor, log_pi: Tensor) -> Tensor:
    """α falls while the entropy exceeds its target, which is -1 per action in the paper."""
    return sac.log_alpha * (-log_pi.detach().mean() - sac.settings.target_entropy * a.shape[-1])
