"""Soft actor-critic (Haarnoja et al. 2018), shared by MOPO and MOBILE. Actions lie in [-1, 1]."""

import copy
import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from morec.buffer import Batch
from morec.config import SacConfig, given
from morec.fast.mode import relu
from morec.nets import MLP, Adam, gaussian_log_density
from morec.ppo import GaussianMLP


class Actor(nn.Module):
    """π_φ: a Gaussian squashed by tanh, which reads the first `seen` columns of a state."""

    def __init__(self, seen: int, action_dim: int, hidden: Sequence[int]) -> None:
        super().__init__()
        self.seen = seen
        self.gaussian = GaussianMLP(seen, hidden, action_dim)

    def forward(self, s: Tensor) -> tuple[Tensor, Tensor]:
        """A sampled action and its log density."""
        mean, log_std = self.gaussian(s[..., : self.seen])
        u = mean + log_std.exp() * torch.randn_like(mean)
        log_slope = 2 * (math.log(2) - u - F.softplus(-2 * u))  # log(1 - tanh² u), stably
        return u.tanh(), (gaussian_log_density(u, mean, log_std) - log_slope).sum(dim=-1)

    def sample(self, s: Tensor, noise_scale: float = 1.0) -> Tensor:
        """A sampled action, its distance from the mode multiplied by `noise_scale`."""
        mean, log_std = self.gaussian(s[..., : self.seen])
        a = (mean + log_std.exp() * torch.randn_like(mean)).tanh()
        return a if noise_scale == 1 else torch.lerp(mean.tanh(), a, noise_scale)

    def mode(self, s: Tensor) -> Tensor:
        return self.gaussian(s[..., : self.seen])[0].tanh()


def _normalised_relu(x: Tensor) -> Tensor:
    return relu(F.layer_norm(x, x.shape[-1:]))


class Critics(nn.Module):
    """Q_ψ(s, a) for K critics: (K, B)."""

    def __init__(self, obs_dim: int, action_dim: int, config: SacConfig) -> None:
        super().__init__()
        activation = _normalised_relu if config.layer_norm else relu
        self.net = MLP([obs_dim + action_dim, *config.hidden, 1], config.critics, activation)

    def forward(self, s: Tensor, a: Tensor) -> Tensor:
        return self.net(torch.cat([s, a], dim=-1)).squeeze(-1)


class SAC(nn.Module):
    """`floor`, if given, is the lowest target that a critic is taught. `seen` is the actor's."""

    def __init__(
        self,
        obs_dim: int,
        action_dim: int,
        config: SacConfig,
        floor: Tensor | None = None,
        seen: int = 0,
    ) -> None:
        super().__init__()
        self.config, self.floor = config, floor
        self.actor = Actor(seen or obs_dim, action_dim, config.hidden)
        self.critics = Critics(obs_dim, action_dim, config)
        self.targets = copy.deepcopy(self.critics).requires_grad_(False)
        first_alpha = given(config.fixed_alpha) or config.initial_alpha
        self.log_alpha = nn.Parameter(torch.tensor(math.log(first_alpha)))
        self.actor_optimiser = Adam(self.actor.parameters(), config.actor_lr)
        self.critic_optimiser = Adam(self.critics.parameters(), config.critic_lr)
        self.alpha_optimiser = Adam(
            [self.log_alpha], 0.0 if config.fixed_alpha else config.alpha_lr
        )

    @property
    def alpha(self) -> Tensor:
        return self.log_alpha.detach().exp().clamp(max=1)

    def update(self, batch: Batch, with_actor: bool) -> Tensor:
        """One step of the critics, then perhaps of the actor and α. Returns the critics' loss."""
        loss = self.critic_optimiser.descend(critic_loss(self, batch))
        if with_actor:
            policy_loss, entropy_excess = actor_loss(self, batch.s)
            self.actor_optimiser.descend(policy_loss)
            self.alpha_optimiser.descend(self.log_alpha * entropy_excess)
        with torch.no_grad():
            slow, fast = tuple(self.targets.parameters()), tuple(self.critics.parameters())
            torch._foreach_lerp_(slow, fast, self.config.tau)
        return loss


def critic_loss(sac: SAC, batch: Batch) -> Tensor:
    """The soft Bellman residual, summed over critics."""
    with torch.no_grad():
        a_next, log_pi = sac.actor(batch.s_next)
        value = sac.targets(batch.s_next, a_next).amin(dim=0)
        if sac.config.entropy_backup:
            value = value - sac.alpha * log_pi
        target = batch.r + given(sac.config.gamma) * (1 - batch.terminal) * value
        if sac.floor is not None:
            target = target.clamp(min=sac.floor)
    return (sac.critics(batch.s, batch.a) - target).square().mean(dim=1).sum()


def actor_loss(sac: SAC, s: Tensor) -> tuple[Tensor, Tensor]:
    """E[α log π - Q], and by how much the entropy exceeds its target of -A."""
    a, log_pi = sac.actor(s)
    q = sac.critics(s, a).amin(dim=0)
    return (sac.alpha * log_pi - q).mean(), a.shape[-1] - log_pi.detach().mean()
