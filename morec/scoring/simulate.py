"""Scores a policy in a simulator. Nothing that is learned depends on this."""

import importlib
import importlib.util
import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box

from morec.envs import make_env, make_gym_env
from morec.errors import MorecError
from morec.progress import say
from morec.runs.policy import Policy
from morec.runs.records import DataRecord
from morec.tasks import EPISODE_STEPS, TASKS, normalised_score

EPISODES = 10
FIRST_SEED = 1_000_000  # apart from any seed that data was collected with


@dataclass(frozen=True)
class Simulator:
    make: Callable[[], gymnasium.Env]
    score: Callable[[float], float] | None = None
    release: Callable[[gymnasium.Env], Any] = lambda env: env.close()

    def _episodes(self, policy: Policy, episodes: int) -> np.ndarray:
        """Each episode's return, and its steps: (2, episodes)."""
        env, totals = self.make(), np.zeros((2, episodes))
        limit = (env.spec and env.spec.max_episode_steps) or EPISODE_STEPS
        space: Any = env.action_space
        for episode in range(episodes):
            observation, _ = env.reset(seed=FIRST_SEED + episode)
            act = policy.controller()
            for _ in range(limit):
                action = act(_flat(env.observation_space, observation)).reshape(space.shape)
                action = (
                    np.clip(action, space.low, space.high) if isinstance(space, Box) else action
                )
                step = env.step(action.astype(space.dtype)[()])
                observation, reward, terminated, truncated, _ = step
                totals[:, episode] += float(reward), 1
                if terminated or truncated:
                    break
        self.release(env)
        return totals

    def evaluate(self, policy: Policy, episodes: int = EPISODES) -> dict[str, float]:
        returns, steps = self._episodes(policy, episodes)
        figures = {"return": float(returns.mean()), "return_std": float(returns.std())}
        figures["return_steps"] = float(steps.mean())
        return figures | ({"normalized_score": self.score(figures["return"])} if self.score else {})


def find_simulator(data: DataRecord, env_id: str | gymnasium.Env | None) -> Simulator | None:
    """The environment named by the user, else the task's, else the one that the data records."""
    reference = data.about.reference_returns
    score = partial(normalised_score, *reference) if reference else None
    if isinstance(env_id, gymnasium.Env):  # the user's own, so it stays open
        return _checked(Simulator(lambda: env_id, score, lambda env: None), str(env_id), data)
    if not isinstance(env_id, str | None):
        raise MorecError(f"env is a {type(env_id).__name__}. Give a gymnasium id or environment.")
    if env_id is not None:
        return _checked(Simulator(partial(make_gym_env, env_id), score), env_id, data)
    if data.task:
        return Simulator(partial(make_env, data.task), score or TASKS[data.task].score)
    recorded = data.about.env
    if recorded is None:
        return None
    if recorded["id"] not in gymnasium.registry and importlib.util.find_spec("gymnasium_robotics"):
        importlib.import_module("gymnasium_robotics")  # importing it registers its environments
    # Only a registered id is made: a data file must not choose code to import.
    if recorded["id"] not in gymnasium.registry:
        say(f"The data's environment, {recorded['id']}, is not installed: returns are estimated.")
        return None
    make = partial(make_gym_env, recorded["id"], **json.loads(recorded["kwargs"]))
    try:
        return _checked(Simulator(make, score), recorded["id"], data)
    except (MorecError, TypeError, OSError, AssertionError) as error:
        say(f"The data's environment cannot be used, so returns are estimated. {error}")
        return None


def _flat(space: gymnasium.Space, observation: Any) -> np.ndarray:
    """The parts of a Dict or a Tuple lie side by side, as the readers put them."""
    if isinstance(space, gymnasium.spaces.Dict):
        return np.concatenate([_flat(space[key], observation[key]) for key in sorted(space.keys())])
    if isinstance(space, gymnasium.spaces.Tuple):
        return np.concatenate(list(map(_flat, space, observation)))
    return np.ravel(observation)


def _checked(simulator: Simulator, env_id: str, data: DataRecord) -> Simulator:
    env = simulator.make()
    spaces = env.observation_space, env.action_space
    simulator.release(env)
    wanted = [data.obs_dim, data.action_dim]
    sizes = [_flat(spaces[0], spaces[0].sample()).size, np.size(spaces[1].sample())]
    if spaces[1].shape is None or not (isinstance(spaces[1], Box) or data.about.discrete):
        sizes[1] = 0
    if sizes != wanted:
        kind = "continuous " * (not data.about.discrete)
        raise MorecError(
            f"{env_id} has observations {spaces[0]} and actions {spaces[1]}, but the data has "
            f"{wanted[0]} and {wanted[1]} {kind}dimensions. Name another --env."
        )
    return simulator
