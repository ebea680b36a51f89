"""Algorithm 1 on a small task, from `morec.paper` alone, with one part swapped for your own."""

import torch
from torch import Tensor

from morec.config import Config
from morec.paper.algorithm import morec
from morec.paper.buffer import Batch, Rows

torch.manual_seed(0)

# Logs of random pushes on a point, which is paid for being near the origin.
s, a = torch.rand(2, 3000, 2) * 2 - 1
s_next = s + 0.2 * a
data = Rows(Batch(s, a, -s_next.abs().sum(dim=1), s_next, torch.zeros(3000)).pack(), obs_dim=2)


def along_the_push(s: Tensor, a: Tensor, candidates: Tensor) -> Tensor:
    """Your own dynamics reward: a step is real if it goes the way that it was pushed."""
    return torch.cosine_similarity(candidates - s, a, dim=-1)


settings: dict[str, float] = {
    "dynamics.epochs": 8,
    "rollout.starts": 200,
    "rollout.horizon": 5,
    "sac.epochs": 8,
}
settings |= {"sac.actor_lr": 3e-3, "sac.critic_lr": 3e-3, "sac.gamma": 0.8, "sac.tau": 0.05}
# The rewards are costs, so a stop would pay: here the dynamics reward only chooses.
settings |= {"rollout.min_reward": 0, "sac.initial_alpha": 0.02}
config = Config(recipe="paper", budget="smoke").override(settings)

# Leave out r_d, and Algorithm 2 learns the paper's reward instead.
actor = morec(data, config, r_d=along_the_push)

x = s[:200]
for _ in range(10):
    x = x + 0.2 * actor.mode(x).detach()
distance = float(x.abs().mean())
print(
    f"Mean distance from the origin: {s.abs().mean():.2f} at first, {distance:.2f} after 10 steps."
)
