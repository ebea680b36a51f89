"""Records a policy in a task's simulator. Random data comes in shards that the cores share."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from morec.envs import make_env
from morec.errors import MorecError
from morec.progress import progress
from morec.tasks import get_task

Arrays = dict[str, np.ndarray]
Behaviour = Callable[[np.ndarray], np.ndarray]  # observation -> action
MOST_ROWS = 100_000_000
SHARD_ROWS = 125_000  # fixed, so that the data does not depend on the number of cores


def collect(task: str, rows: int, seed: int = 0) -> Arrays:
    """D4RL's six arrays, with uniform actions as in its `random` sets."""
    if not 1 <= rows <= MOST_ROWS or seed < 0:
        raise MorecError(f"Collect from 1 to {MOST_ROWS:,} rows, with a seed of 0 or more.")
    task, firsts = get_task(task).name, range(0, rows, SHARD_ROWS)
    if len(firsts) == 1:
        return record(task, rows, seed)
    arrays: Arrays = {}
    with ThreadPoolExecutor(os.cpu_count()) as pool, progress("collect", rows) as report:
        jobs = [(task, min(SHARD_ROWS, rows - first), seed + (first << 32)) for first in firsts]
        for first, shard in zip(firsts, pool.map(_record_apart, jobs), strict=True):
            last = first + len(shard["rewards"])
            shard["timeouts"][-1] |= last < rows and not shard["terminals"][-1]
            arrays = arrays or {
                k: np.empty((rows, *x.shape[1:]), x.dtype) for k, x in shard.items()
            }
            for key, array in shard.items():
                arrays[key][first:last] = array
            report(last)
    return arrays


def _record_apart(job: tuple[str, int, int]) -> Arrays:
    """In a process of its own. multiprocessing would run the caller's script again."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "shard.npz"
        command = [sys.executable, "-m", __name__, *map(str, job), str(path)]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
        if done.returncode:
            cause = done.stderr.strip().rpartition("\n")[2] or "it was stopped"
            raise MorecError(f"Recording {job[0]} failed: {cause}. Try again, or with fewer rows.")
        with np.load(path) as stored:
            return dict(stored)


def record(task: str, rows: int, seed: int, policy: Behaviour | None = None) -> Arrays:
    """One shard, in this process. With no policy the actions are uniform."""
    obs_dim, action_dim = get_task(task).sizes
    env = make_env(task)
    actions = np.random.default_rng(seed).uniform(-1, 1, (rows, action_dim)).astype(np.float32)
    obs, next_obs = np.empty((2, rows, obs_dim), np.float32)
    rewards = np.empty(rows, np.float32)
    terminals, timeouts = np.empty((2, rows), bool)
    current, _ = env.reset(seed=seed)
    for row in range(rows):
        obs[row] = current
        if policy is not None:
            actions[row] = policy(current)
        current, rewards[row], fallen, timeouts[row], _ = env.step(actions[row])
        next_obs[row], terminals[row] = current, fallen and not timeouts[row]
        if fallen or timeouts[row]:
            current, _ = env.reset()
    return {
        "observations": obs,
        "actions": actions,
        "rewards": rewards,
        "next_observations": next_obs,
        "terminals": terminals,
        "timeouts": timeouts,
    }


if __name__ == "__main__":
    shard = record(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
    np.savez(sys.argv[4], allow_pickle=False, **shard)
