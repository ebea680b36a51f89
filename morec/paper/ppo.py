"""PPO (Schulman et al. 2017), for any module that maps inputs to a Gaussian."""

import torch
from torch import Tensor, nn

from .nets import MLP, Adam, gaussian_log_density

CLIP = 0.2


def clipped_loss(
    policy: nn.Module, x: Tensor, y: Tensor, old_log_prob: Tensor, advantage: Tensor
) -> Tensor:
    """PPO's clipped surrogate, negated, for outputs y that the old policy drew at inputs x."""
    log_ratio = gaussian_log_density(y, *policy(x)).sum(dim=-1) - old_log_prob
    ratio = log_ratio.clamp(max=10).exp()
    return -torch.minimum(ratio * advantage, ratio.clamp(1 - CLIP, 1 + CLIP) * advantage).mean()


class PPO(nn.Module):
    def __init__(self, policy: nn.Module, value: MLP, lr: float, value_lr: float) -> None:
        super().__init__()
        self.policy, self.value = policy, value
        self.policy_optimiser = Adam(policy.parameters(), lr, max_norm=1.0)
        self.value_optimiser = Adam(value.parameters(), value_lr)

    @torch.no_grad()
    def act(self, x: Tensor) -> Tensor:
        mean, log_std = self.policy(x)
        return mean + log_std.exp() * torch.randn_like(mean)

    def update(self, x: Tensor, y: Tensor, returns: Tensor, steps: int) -> None:
        """`steps` gradient steps on one batch of samples that `act` has just drawn."""
        with torch.no_grad():
            log_prob = gaussian_log_density(y, *self.policy(x)).sum(dim=-1)
            advantage = returns - self.value(x).squeeze(-1)
            advantage = (advantage - advantage.mean()) / (advantage.std(correction=0) + 1e-8)
        for _ in range(steps):
            self.policy_optimiser.descend(clipped_loss(self.policy, x, y, log_prob, advantage))
            self.value_optimiser.descend((self.value(x).squeeze(-1) - returns).square().mean())
