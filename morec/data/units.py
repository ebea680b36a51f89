"""Between the data's own units and the standard ones that the algorithms work in."""

from dataclasses import dataclass, field, fields
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from morec.data.ends import reward_after_end
from morec.data.transitions import Transitions
from morec.errors import MorecError
from morec.settings import LogsSettings

FAR = 1e6  # standard deviations. Anything further out would overflow a network
ROUNDING = 1e-6  # of a level that was logged as float32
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
    levels: list[list[float]] = field(default_factory=list)  # of each action; none if continuous

    @staticmethod
    def fit(data: Transitions, config: LogsSettings) -> "Units":
        shift, scale = _moments(data.rewards)
        if data.can_end:  # a shift would change whether ending an episode pays
            size = np.hypot(shift, scale * (data.rewards.max() > data.rewards.min()))
            shift, scale = np.array(reward_after_end(data, config)), np.where(size > 0, size, 1.0)
        discrete = data.about.get("discrete", ())
        levels: list[list[float]] = [
            np.unique(x).tolist() if i in discrete else [] for i, x in enumerate(data.actions.T)
        ]
        bounds = _action_bounds(data, config)
        units = Units(*_moments(data.observations), *bounds, shift, scale, levels=levels)
        for own, allowed in zip(levels, units.allowed_levels, strict=True):
            if own and not allowed:
                raise MorecError(f"None of the levels {own} lies within its action's limits.")
        return units

    def observations(self, x: np.ndarray) -> np.ndarray:
        return (x - self.obs_mean) / self._divisor

    @property
    def seen(self) -> np.ndarray:
        return ~np.isin(np.arange(len(self.obs_scale)), self.hidden)

    @property
    def _divisor(self) -> np.ndarray:
        return np.where(self.seen, self.obs_scale, np.inf)

    @property
    def all_levels(self) -> list[list[float]]:
        return self.levels or [[] for _ in self.action_low]

    @cached_property
    def allowed_levels(self) -> list[list[float]]:
        """Those within the limits. The model learns from the others too."""
        spans = zip(self.all_levels, self.action_low, self.action_high, strict=True)
        return [
            [x for x in own if low - ROUNDING * abs(x) <= x <= high + ROUNDING * abs(x)]
            for own, low, high in spans
        ]

    @cached_property
    def allowed(self) -> np.ndarray:
        """For each standard column, whether a policy may choose it."""
        pairs = zip(self.all_levels, self.allowed_levels, strict=True)
        return np.concatenate([np.isin(own, allowed) if own else [True] for own, allowed in pairs])

    @cached_property
    def _action_columns(self) -> list[slice]:
        """In standard units, a discrete action has a column for each level: 1 if it is chosen."""
        edges = np.cumsum([0, *(len(own) or 1 for own in self.all_levels)]).tolist()
        return [slice(*pair) for pair in pairwise(edges)]

    @property
    def action_width(self) -> int:
        return int(self._action_columns[-1].stop)

    @cached_property
    def choices(self) -> tuple[slice, ...]:
        return tuple(x for x, own in zip(self._action_columns, self.all_levels, strict=True) if own)

    @property
    def discrete(self) -> np.ndarray:
        return np.array([bool(own) for own in self.all_levels])

    @cached_property
    def spread(self) -> np.ndarray:
        """x @ spread gives each standard column its action's value."""
        counts = [x.stop - x.start for x in self._action_columns]
        return np.repeat(np.eye(len(counts)), counts, axis=1)

    def by_action(self, values: np.ndarray) -> np.ndarray:
        """The largest of each action's values, from one for each standard column."""
        return np.array([values[columns].max() for columns in self._action_columns])

    def actions(self, a: Any, xp: Any = np) -> Any:
        """A discrete action takes its nearest level."""
        width = self.action_high - self.action_low
        scaled = (2 * (a - self.action_low) - width) / np.where(width > 0, width, np.inf)
        if not self.choices:
            return scaled
        columns = []
        for i, own in enumerate(self.all_levels):
            x, middles = a[..., i : i + 1], [sum(pair) / 2 for pair in pairwise(own)]
            edges = np.array([-np.inf, *middles, np.inf])
            chosen = xp.astype((x > edges[:-1]) & (x <= edges[1:]), np.float64)
            columns.append(2 * chosen - 1 if own else scaled[..., i : i + 1])
        return xp.concatenate(columns, axis=-1)

    def rewards(self, r: np.ndarray) -> np.ndarray:
        return (r - self.reward_shift) / self.reward_scale

    def own_observations(self, x: np.ndarray) -> np.ndarray:
        return x * self.obs_scale + self.obs_mean

    def own_actions(self, a: Any, xp: Any = np) -> Any:
        """Always within the limits. A discrete action takes the level with the largest column."""
        a, low, high = xp.astype(a, np.float64), self.action_low, self.action_high
        own = self._action_columns
        first = (
            xp.concatenate([a[..., x.start : x.start + 1] for x in own], axis=-1)
            if self.choices
            else a
        )
        scaled = xp.clip(first * ((high - low) / 2) + (high + low) / 2, low, high)
        if not self.choices:
            return scaled
        actions = []
        for i, (levels, columns) in enumerate(zip(self.allowed_levels, own, strict=True)):
            lowest = columns.start + int(self.allowed[columns].argmax())
            best = a[..., lowest : lowest + 1]
            action = best * 0 + levels[0] if levels else scaled[..., i : i + 1]
            for k, level in enumerate(levels[1:], start=lowest + 1):
                action = xp.where(a[..., k : k + 1] > best, level, action)
                best = xp.maximum(best, a[..., k : k + 1])
            actions.append(action)
        return xp.concatenate(actions, axis=-1)

    def own_rewards(self, r: np.ndarray) -> np.ndarray:
        return r * self.reward_scale + self.reward_shift

    def window_width(self, history: int) -> int:
        """The columns that `windows` takes."""
        return history * (len(self.obs_mean) + len(self.action_low)) - len(self.action_low)

    def windows(self, xp: Any, x: Any, history: int) -> Any:
        """A reading and `history - 1` earlier (reading, action) pairs, in standard units.

        A missing value counts as the logs' mean, or as the middle of its action's range.
        """
        half = (self.action_high - self.action_low) / 2
        pairs = (
            [self.obs_mean, self.action_low + half],
            [self._divisor, np.where(half > 0, half, np.inf)],
        )
        centre, scale = (np.concatenate(pair[:1] + pair * (history - 1)) for pair in pairs)
        x = xp.where(abs(x) < np.inf, x, centre)
        standard = xp.clip((x - centre) / scale, -FAR, FAR)
        if not self.choices or history == 1:
            return standard
        readings, parts = len(self.obs_mean), [standard[..., : len(self.obs_mean)]]
        for first in range(readings, len(centre), readings + len(half)):
            action = x[..., first + readings : first + readings + len(half)]
            parts += [standard[..., first : first + readings], self.actions(action, xp)]
        return xp.concatenate(parts, axis=-1)

    def own_windows(self, x: np.ndarray) -> np.ndarray:
        readings, parts = len(self.obs_mean), [self.own_observations(x[..., : len(self.obs_mean)])]
        for first in range(readings, x.shape[-1], readings + self.action_width):
            pair = np.split(x[..., first : first + readings + self.action_width], [readings], -1)
            parts += [self.own_observations(pair[0]), self.own_actions(pair[1])]
        return np.concatenate(parts, axis=-1)

    def to_json(self) -> dict[str, Any]:
        arrays = (spec.name for spec in fields(self) if spec.name != "levels")
        return {name: getattr(self, name).tolist() for name in arrays} | {"levels": self.levels}

    @staticmethod
    def from_json(stored: dict[str, Any]) -> "Units":
        kinds = {name: int if name in ("hidden", "held") else np.float64 for name in stored}
        arrays = {name: np.array(x, kinds[name]) for name, x in stored.items() if name != "levels"}
        return Units(**arrays, levels=stored.get("levels", []))


def _moments(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mean and standard deviation. A constant column gets its exact value and a scale of 1."""
    varies = x.max(axis=0) > x.min(axis=0)
    mean = np.where(varies, x.mean(axis=0, dtype=np.float64), x[0])
    blocks = (x[row : row + BLOCK_ROWS] for row in range(0, len(x), BLOCK_ROWS))
    variance = sum(np.square(block - mean.reshape(1, *mean.shape)).sum(axis=0) for block in blocks)
    return mean, np.where(variance > 0, np.sqrt(variance / len(x)), 1.0)


def declared_limits(data: Transitions) -> np.ndarray:
    """(2, A): what the task or the file says of its actions, and infinity where nothing does."""
    endless = np.outer([-np.inf, np.inf], np.ones(data.actions.shape[1]))
    if data.task is not None:
        return np.sign(endless)
    stated = np.array(data.about.get("action_limits", endless), np.float64)
    return np.where(np.isnan(stated), endless, stated)


def _action_bounds(data: Transitions, config: LogsSettings) -> tuple[np.ndarray, np.ndarray]:
    """The given limits, or else the task's or the logged range; never beyond the declared ones."""
    declared, count = declared_limits(data), data.actions.shape[1]
    logged = np.array([data.actions.min(axis=0), data.actions.max(axis=0)], np.float64)
    bounds = declared.copy() if data.task else logged.copy()
    for side, given in zip(bounds, (config.action_low, config.action_high), strict=True):
        if len(given) not in (0, 1, count):
            raise MorecError(f"{len(given)} action bounds for {count} actions. Give 1 or {count}.")
        side[:] = given or side
    low, high = np.maximum(bounds[0], declared[0]), np.minimum(bounds[1], declared[1])
    if (low > high).any() or ((low == high) & (logged[0] < logged[1])).any():
        raise MorecError(f"The action bounds {low} to {high} leave no room. Put low under high.")
    return low, high
