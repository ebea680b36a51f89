"""Records a random policy in a task's simulator."""

import numpy as np

from morec.envs import make_env
from morec.errors import MorecError
from morec.progress import progress
from morec.tasks import get_task

MOST_ROWS = 100_000_000


def collect(task: str, rows: int, seed: int = 0) -> dict[str, np.ndarray]:
    """D4RL's six arrays, with uniform actions as in its `random` sets."""
    if not 1 <= rows <= MOST_ROWS or seed < 0:
        raise MorecError(f"Collect from 1 to {MOST_ROWS:,} rows, with a seed of 0 or more.")
    obs_dim, action_dim = get_task(task).sizes
    env = make_env(task)
    actions = np.random.default_rng(seed).uniform(-1, 1, (rows, action_dim)).astype(np.float32)
    obs, next_obs = np.empty((2, rows, obs_dim), np.float32)
    rewards = np.empty(rows, np.float32)
    terminals, timeouts = np.empty((2, rows), bool)
    current, _ = env.reset(seed=seed)
    with progress("collect", rows) as report:
        for row in range(rows):
            obs[row] = current
            current, rewards[row], fallen, timeouts[row], _ = env.step(actions[row])
            next_obs[row], terminals[row] = current, fallen and not timeouts[row]
            if fallen or timeouts[row]:
                current, _ = env.reset()
            if (rows - 1 - row) % 5000 == 0 and row:
                report(row + 1)
    return {
        "observations": obs,
        "actions": actions,
        "rewards": rewards,
        "next_observations": next_obs,
        "terminals": terminals,
        "timeouts": timeouts,
    }
