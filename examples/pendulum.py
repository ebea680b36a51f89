"""The other examples' data: logs of Gymnasium's pendulum."""

from typing import Any

import gymnasium
import numpy as np

import morec

KEYS = "observations", "actions", "rewards", "next_observations", "terminals", "timeouts"


def collect(rows: int, seed: int = 0, policy: Any = None) -> dict[str, np.ndarray]:
    """Random torques, or a policy's with some noise."""
    env, rng, steps = gymnasium.make("Pendulum-v1"), np.random.default_rng(seed), []
    state, _ = env.reset(seed=seed)
    for _ in range(rows):
        action = (
            rng.uniform(-2, 2, 1) if policy is None else rng.normal(policy(state), 0.6).clip(-2, 2)
        )
        following, reward, ended, cut, _ = env.step(action)
        steps.append((state, action, reward, following, ended, cut))
        state = env.reset()[0] if cut else following
    return dict(zip(KEYS, map(np.array, zip(*steps, strict=True)), strict=True))


def trained_run() -> Any:
    return morec.train(collect(20_000), out="runs/pendulum")
