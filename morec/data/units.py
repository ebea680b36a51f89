"""Between the data's own units and the standard ones that the algorithms work in."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from morec.config import LogsConfig
from morec.data.ends import reward_after_end
from morec.data.transitions import Transitions
from morec.errors import MorecError

BLOCK_ROWS = 100_000  # float64 statistics are taken in blocks, so that memory stays flat


@dataclass(frozen=True, eq=False)
class Units:
    """Readings get mean 0 and variance 1, actions the range [-1, 1]."""

    obs_mean: np.ndarray
    obs_scale: np.ndarray
    action_low: np.ndarray
    action_high: np.ndarray
    reward_shift: np.ndarray
    reward_scale: np.ndarray
    # Columns of a reading, by position. `morec.data.roles` finds them.
    hidden: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # always read as 0
    held: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # the model keeps them

    @staticmethod
    def fit(data: Transitions, config: LogsConfig) -> "Units":
        shift, scale = _moments(data.rewards)
        if data.terminals.any():  # a shift would change whether ending an episode pays
            size = np.hypot(shift, scale * (data.rewards.max() > data.rewards.min()))
            shift, scale = np.array(reward_after_end(data, config)), np.where(size > 0, size, 1.0)
        return Units(*_moments(data.observations), *_action_bounds(data, config), shift, scale)

    def observations(self, x: np.ndarray) -> np.ndarray:
        return (x - self.obs_mean) / self._divisor

    @property
    def _divisor(self) -> np.ndarray:
        return np.where(
            np.isin(np.arange(len(self.obs_scale)), self.hidden), np.inf, self.obs_scale
        )

    def actions(self, a: np.ndarray) -> np.ndarray:
        width = self.action_high - self.action_low
        return (2 * (a - self.action_low) - width) / np.where(width > 0, width, np.inf)

    def rewards(self, r: np.ndarray) -> np.ndarray:
        return (r - self.reward_shift) / self.reward_scale

    def own_observations(self, x: np.ndarray) -> np.ndarray:
        return x * self.obs_scale + self.obs_mean

    def own_actions(self, a: np.ndarray) -> np.ndarray:
        low, high = self.action_low, self.action_high
        return np.clip(low + (high - low) * (a.astype(np.float64) + 1) / 2, low, high)

    def own_rewards(self, r: np.ndarray) -> np.ndarray:
        return r * self.reward_scale + self.reward_shift

    def window(self, history: int) -> tuple[np.ndarray, np.ndarray]:
        """Centre and scale of a reading and `history - 1` earlier (reading, action) pairs."""
        half = (self.action_high - self.action_low) / 2
        centre = [self.obs_mean, self.action_low + half]
        scale = [self._divisor, np.where(half > 0, half, np.inf)]
        centres, scales = (
            np.concatenate(pair[:1] + pair * (history - 1)) for pair in (centre, scale)
        )
        return centres, scales

    def to_json(self) -> dict[str, Any]:
        return {spec.name: getattr(self, spec.name).tolist() for spec in fields(self)}

    @staticmethod
    def from_json(stored: dict[str, Any]) -> "Units":
        kinds = {name: int if name in ("hidden", "held") else np.float64 for name in stored}
        return Units(**{name: np.array(value, kinds[name]) for name, value in stored.items()})


def _moments(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mean and standard deviation. A constant column gets its exact value and a scale of 1."""
    varies = x.max(axis=0) > x.min(axis=0)
    mean = np.where(varies, x.mean(axis=0, dtype=np.float64), x[0])
    blocks = (x[row : row + BLOCK_ROWS] for row in range(0, len(x), BLOCK_ROWS))
    variance = sum(np.square(block - mean.reshape(1, *mean.shape)).sum(axis=0) for block in blocks)
    return mean, np.where(variance > 0, np.sqrt(variance / len(x)), 1.0)


def _action_bounds(data: Transitions, config: LogsConfig) -> tuple[np.ndarray, np.ndarray]:
    logged = (
        data.actions.min(axis=0).astype(np.float64),
        data.actions.max(axis=0).astype(np.float64),
    )
    if data.task is not None:
        logged = np.minimum(logged[0], -1), np.maximum(logged[1], 1)
    bounds, count = [], data.actions.shape[1]
    for chosen, default in zip((config.action_low, config.action_high), logged, strict=True):
        if chosen is not None and len(chosen) not in (1, count):
            raise MorecError(f"{len(chosen)} action bounds for {count} actions. Give 1 or {count}.")
        bounds.append(default if chosen is None else np.array(chosen) * np.ones(count))
    low, high = bounds
    if (low > high).any() or ((low == high) & (logged[0] < logged[1])).any():
        raise MorecError(f"The action bounds {low} to {high} leave no room. Put low under high.")
    return low, high
