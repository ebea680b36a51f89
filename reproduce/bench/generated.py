"""Small systems with a known rule, each logged in four ways."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from morec.envs import make_gym_env

Array = np.ndarray
Act = Callable[[Array], Array]  # readings (N, S) -> actions (N, A)
# The noise on the rule in half ranges, or None for random actions. Episodes take these in turn.
LOGGERS: dict[str, tuple[float | None, ...]] = {
    "random": (None,),
    "noisy": (0.6,),
    "expert": (0.1,),
    "mixed": (None, 0.6, 0.1),
}


class Kind(NamedTuple):
    rule: Act
    reference: tuple[float, float]  # the returns of random actions, and of a good policy


def _swing_up(x: Array) -> Array:
    """Pumps energy until the pendulum is near the top, and then balances it."""
    angle, speed = np.arctan2(x[:, 1:2], x[:, :1]), x[:, 2:]
    energy = speed**2 / 30 + x[:, :1] - 1
    return np.where(x[:, :1] > 0.9, -10 * angle - 2 * speed, -20 * energy * np.sign(speed))


def _land(x: Array) -> Array:
    from gymnasium.envs.box2d.lunar_lander import LunarLander, heuristic

    lander = cache(LunarLander)(continuous=True)
    return np.array([heuristic(lander, row) for row in x])


def _reach(x: Array) -> Array:
    """Pulls the fingertip toward the target, through the transpose of the arm's Jacobian."""
    angles = np.arctan2(x[:, 2:4], x[:, :2]).cumsum(axis=1)
    error, links = x[:, 8:10], np.array([0.1, 0.11])
    pulls = links * (np.sin(angles) * error[:, :1] - np.cos(angles) * error[:, 1:])
    return 15 * pulls[:, ::-1].cumsum(axis=1)[:, ::-1] - 0.03 * x[:, 6:8]


KINDS = {
    "Pendulum-v1": Kind(_swing_up, (-1230, -140)),
    "LunarLanderContinuous-v3": Kind(_land, (-210, 280)),
    "MountainCarContinuous-v0": Kind(lambda x: 0.6 * np.tanh(300 * x[:, 1:]), (-33, 95)),
    "InvertedPendulum-v5": Kind(lambda x: x @ [[0.3], [6], [0.5], [1]], (5, 1000)),
    "Reacher-v5": Kind(_reach, (-43, -4)),
    "Swimmer-v5": Kind(lambda x: np.tanh(4 * x[:, [2, 1]] * [-1, 1]), (0, 200)),
}


def record(env_id: str, logger: str, rows: int, seed: int = 0) -> dict[str, Array]:
    env, rng, steps, episode = make_gym_env(env_id), np.random.default_rng(seed), [], 0
    space: Any = env.action_space
    now, _ = env.reset(seed=seed)
    for _ in range(rows):
        action, noises = rng.uniform(space.low, space.high), LOGGERS[logger]
        if (noise := noises[episode % len(noises)]) is not None:
            action = KINDS[env_id].rule(now[None])[0]
            action = action + noise * (space.high - space.low) / 2 * rng.normal(size=space.shape)
        action = np.clip(action, space.low, space.high).astype(space.dtype)
        following, reward, ended, cut, _ = env.step(action)
        steps.append((now, action, reward, following, ended, cut and not ended))
        now, episode = (env.reset()[0], episode + 1) if ended or cut else (following, episode)
    names = "observations", "actions", "rewards", "next_observations", "terminals", "timeouts"
    return dict(zip(names, map(np.array, zip(*steps, strict=True)), strict=True))
