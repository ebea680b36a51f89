"""Algorithm 1 on a small task, from `morec.paper` alone, with one part swapped for your own."""

import numpy as np
import torch
from torch import Tensor

from morec import load_dataset
from morec.paper.algorithm import morec
from morec.paper.settings import ModelSettings, RolloutSettings, SacSettings, Settings

torch.manual_seed(0)

# Logs of random pushes on a point, which is paid for being near the origin.
s, a = np.random.default_rng(0).uniform(-1, 1, (2, 3000, 2))
s_next, rewards = s + 0.2 * a, -np.abs(s + 0.2 * a).sum(axis=1)
logs = {"observations": s, "actions": a, "rewards": rewards, "next_observations": s_next}
data = load_dataset(logs | {"terminals": np.zeros(3000, bool)})


def along_the_push(s: Tensor, a: Tensor, candidates: Tensor) -> Tensor:
    """Your own dynamics reward: a step is real if it goes the way that it was pushed."""
    return torch.cosine_similarity(candidates - s, a, dim=-1)


settings = Settings(
    dynamics=ModelSettings(hidden=(64, 64), epochs=8, steps=50, lr=4e-3, patience=0),
    # The rewards are costs, so a stop would pay: here the dynamics reward only chooses.
    rollout=RolloutSettings(starts=200, horizon=5, min_reward=0),
    sac=SacSettings(
        epochs=6, updates=100, hidden=(64, 64), gamma=0.8, tau=0.05,
        actor_lr=3e-3, critic_lr=3e-3, initial_alpha=0.02,
    ),
)  # fmt: skip

# Leave out r_d, and Algorithm 2 learns the paper's reward instead.
actor = morec(data, settings, r_d=along_the_push)

x = torch.tensor(s[:200]).float()
for _ in range(10):
    x = x + 0.2 * actor.mode(x).detach()
distance = float(x.abs().mean())
print(
    f"Mean distance from the origin: {abs(s).mean():.2f} at first, {distance:.2f} after 10 steps."
)
