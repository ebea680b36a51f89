"""The refrigerator, its fixed policies and its data set (the paper's Eq. 7 to 9)."""

from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np

from morec import Transitions, load_dataset

ROOM = 15.0
TARGET = -1.0
STEPS = 200
BEHAVIOUR_NOISE = 0.1  # the paper's N(·, 0.1), read as a standard deviation
# The paper leaves the rest open.
START = 10.0
MOST_POWER = 10.0
DOOR_PERIOD, DOOR_OPEN = 100, range(50, 60)  # open for 20 of the 200 steps

Controller = Callable[[Any, Any], Any]  # temperature, door -> power


def next_temperature(temperature: Any, power: Any, door: Any) -> Any:
    """Eq. 7, on numbers, arrays or tensors."""
    return temperature - power + (0.02 + 0.06 * door) * (ROOM - temperature)


def task_reward(temperature: Any) -> Any:
    """Eq. 9."""
    return -abs(temperature - TARGET)


def door_at(step: Any) -> Any:
    phase = step % DOOR_PERIOD
    return 1.0 * ((phase >= DOOR_OPEN.start) & (phase < DOOR_OPEN.stop))


def behaviour(temperature: Any, door: Any) -> Any:
    """The mean of Eq. 8."""
    return 0.2 * temperature + 0.75


def unseen_policy(temperature: Any, door: Any) -> Any:
    """The test policy, which the paper does not state. It settles near 5.4 °C, off the data."""
    return 0.5 * temperature - 2.5


def oracle(temperature: Any, door: Any) -> Any:
    """The power that reaches the target in one step, or comes nearest. No policy does better."""
    return next_temperature(temperature, 0, door) - TARGET


class Refrigerator(gymnasium.Env):
    """Observation: temperature (°C) and door (1 is open). Action: power, in °C per step."""

    def __init__(self) -> None:
        coldest = ROOM - MOST_POWER / 0.02  # where full power settles
        low, high = np.array([[coldest, 0], [ROOM, 1]], np.float32)
        self.observation_space = gymnasium.spaces.Box(low, high)
        self.action_space = gymnasium.spaces.Box(0.0, MOST_POWER, (1,))
        self.temperature, self.steps = START, 0

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self.temperature, self.steps = START, 0
        return self._observe(), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        power = float(np.clip(np.ravel(action)[0], 0, MOST_POWER))
        reward = task_reward(self.temperature)
        self.temperature = next_temperature(self.temperature, power, door_at(self.steps))
        self.steps += 1
        return self._observe(), reward, False, self.steps >= STEPS, {}

    def _observe(self) -> np.ndarray:
        return np.array([self.temperature, door_at(self.steps)], np.float32)


def record(
    controller: Controller, steps: int = STEPS, noise: float = 0.0, seed: int = 0
) -> Transitions:
    """Run a controller in the real refrigerator, episode after episode."""
    env, rng, rows = Refrigerator(), np.random.default_rng(seed), []
    observation, _ = env.reset()
    for _ in range(steps):
        power = np.clip(float(controller(*observation)) + rng.normal(0, noise), 0, MOST_POWER)
        following, reward, _, timeout, _ = env.step(power)
        rows.append((observation, power, reward, following, False, timeout))
        observation = env.reset()[0] if timeout else following
    keys = "observations", "actions", "rewards", "next_observations", "terminals", "timeouts"
    return load_dataset(dict(zip(keys, zip(*rows, strict=True), strict=True)))


def make_dataset(seed: int, steps: int = 2000) -> Transitions:
    return record(behaviour, steps, BEHAVIOUR_NOISE, seed)
