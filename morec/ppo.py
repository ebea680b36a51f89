"""PPO (Schulman et al. 2017), for any module that maps inputs to a Gaussian."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from morec.fast.mode import hot
from morec.nets import MLP, Adam, gaussian_log_density

CLIP = 0.2


class GaussianMLP(nn.Module):
    """x -> the mean and log standard deviation of a diagonal Gaussian."""

    def __init__(
        self, inputs: int, hidden: Sequence[int], outputs: int, least_log_std: float = -5
    ) -> None:
        super().__init__()
        self.least_log_std = least_log_std
        self.net = MLP([inputs, *hidden, 2 * outputs])

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        mean, log_std = self.net(x).chunk(2, dim=-1)
        return mean, log_std.clamp(self.least_log_std, 2)


@hot
def clipped_loss(
    policy: nn.Module, x: Tensor, y: Tensor, old_log_prob: Tensor, advantage: Tensor
) -> Tensor:
    """PPO's clipped surrogate, negated, for outputs y that the old policy drew at inputs x."""
    log_ratio = gaussian_log_density(y, *policy(x)).sum(dim=-1) - old_log_prob
    ratio = log_ratio.clamp(max=10).exp()
    return -torch.minimum(ratio * advantage, ratio.clamp(1 - CLIP, 1 + CLIP) * advantage).mean()


def lambda_returns(rewards: Tensor, next_values: Tensor, discounts: Tensor, lam: float) -> Tensor:
    """The TD(λ) returns of generalised advantage estimation. All are (steps, B).

    A discount of 0 ends an episode.
    """
    returns, future = torch.empty_like(rewards), next_values[-1]
    for t in reversed(range(len(rewards))):
        future = rewards[t] + discounts[t] * torch.lerp(next_values[t], future, lam)
        returns[t] = future
    return returns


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
