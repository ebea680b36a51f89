"""Simulators and score scales for data that is trained on without a task's name."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from morec.envs import make_env, make_gym_env, true_steps
from morec.errors import MorecError
from morec.loading import load_policy
from morec.runs.folder import Run
from morec.runs.policy import Policy
from morec.scoring.simulate import Simulator
from morec.tasks import TASKS, normalised_score

EPISODES = 20  # on the robots, where one fall more or less moves a mean of ten by five points


class Neorl2(NamedTuple):
    file_name: str
    reference_returns: tuple[float, float]
    episodes: int  # for a steady mean


NEORL2 = {
    "DMSD": Neorl2("DMSD-high-20000-val.npz", (30.6, 849.51), 100),
    "SafetyHalfCheetah": Neorl2("SafetyHalfCheetah-high-100000-train.npz", (-283, 2507), 20),
    "RandomFrictionHopper": Neorl2("RandomFrictionHopper-high-20000-val.npz", (-3, 503), 60),
}


class _Seeded(gymnasium.Wrapper):
    """NeoRL-2's simulators also draw from numpy's global generator."""

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        np.random.seed(seed)
        return self.env.reset(seed=seed, options=options)


def make_neorl2(name: str) -> gymnasium.Env:
    try:
        return _Seeded(make_gym_env(f"neorl2:{name}"))
    except MorecError as error:
        raise MorecError(f"{error} Put a clone of polixir/NeoRL2 on PYTHONPATH.") from error


def true_model(task: str, observations: np.ndarray, actions: np.ndarray) -> np.ndarray:
    """The simulator as an ensemble of one member, with no noise and so with no penalty."""
    means = true_steps(task, observations, actions)[None]
    return np.stack([means, 0 * means])


def score_of(name: str) -> Callable[[float], float]:
    if name in NEORL2:
        return partial(normalised_score, *NEORL2[name].reference_returns)
    return TASKS[name].score


def delivered_policy(run: Run) -> Policy:
    """Asked for by name, which does not warn: a benchmark scores it whatever its verdict."""
    return load_policy(run, run.result["candidate"] or "clone")


def evaluate(name: str, policy: Policy) -> dict[str, float]:
    make = partial(make_neorl2 if name in NEORL2 else make_env, name)
    episodes = NEORL2[name].episodes if name in NEORL2 else EPISODES
    return Simulator(make, score_of(name)).evaluate(policy, episodes)


def find_neorl2(name: str, folder: Path) -> Path:
    found = sorted(folder.rglob(NEORL2[name].file_name))
    if not found:
        raise MorecError(f"{folder} does not hold {NEORL2[name].file_name}. Add it.")
    make_neorl2(name).close()  # a missing simulator is to show before the training, not after
    return found[0]
