"""A coarser control step and a window of history, for plants that lag."""

from dataclasses import dataclass

import numpy as np

from morec.data.transitions import Transitions
from morec.data.units import Units
from morec.errors import MorecError

STEP_CHOICES = (1, 2, 5, 10, 20, 30, 60)
FEWEST_STEPS = 50  # per episode, at a step that is chosen automatically
NOTICEABLE = 0.05  # change per step, in standard deviations
NOTICEABLE_WITH_A_TARGET = 0.01  # the policy is then refined along a gradient, which sees finer
HISTORY_CHOICES = (1, 2, 3, 4, 6, 8, 12, 16, 24)
MOST_COLUMNS = 256  # of a window that is chosen automatically
BLOCK = 50  # rows that are held out together
CLOSE_ENOUGH = 1.02  # a longer window must cut the error by more than this factor


@dataclass(frozen=True)
class Windows:
    """The data in standard units, with `step` rows as one and `history` readings as the state.

    Every row can start a control step, so a coarser step costs no data. Rows too near the start
    of an episode to have a full history are left out.
    """

    data: Transitions
    units: Units
    history: int = 1
    step: int = 1

    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The first and the last logged row of each usable control step."""
        data, first = self.data, np.arange(len(self.data))
        if self.history == self.step == 1:
            return first, first
        start = np.repeat(data.episode_starts, data.episode_lengths)
        end = start + np.repeat(data.episode_lengths, data.episode_lengths) - 1
        last = first + self.step - 1
        usable = (first - start >= (self.history - 1) * self.step) & (
            (last <= end) | data.terminals[end]
        )
        if not usable.any():
            raise MorecError(
                f"{data.name}: no episode has the {self.history * self.step} steps that a history "
                f"of {self.history} at a step of {self.step} needs. Lower --history or --step."
            )
        return first[usable], np.minimum(last, end)[usable]

    def table(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """These control steps, packed as (s, a, r, s', terminal) in float32."""
        data, units = self.data, self.units
        reading = units.observations(data.observations[first])
        next_reading = units.observations(data.next_observations[last])
        given = slice(data.state_count, None)
        next_reading[:, given] = reading[:, given]  # the model does not predict them
        next_reading[:, units.held] = reading[:, units.held]
        action = self._action(first, last)
        pairs = [reading, action]
        for lag in range(1, self.history):
            earlier = first - lag * self.step
            pairs.append(units.observations(data.observations[earlier]))
            pairs.append(self._action(earlier, earlier + self.step - 1))
        reward = units.rewards(self._mean(data.rewards[:, None], first, last))
        columns = [reading, *pairs[2:], action, reward, next_reading, *pairs[:-2]]
        return np.concatenate([*columns, data.terminals[last, None]], axis=1, dtype=np.float32)

    def _action(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """The mean over a control step. For a discrete action, it holds each level's share."""
        rows = (np.minimum(first + offset, last) for offset in range(self.step))
        return np.sum([self.units.actions(self.data.actions[x]) for x in rows], axis=0) / self.step

    def _mean(self, x: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        total = np.zeros((len(first), x.shape[1]))
        for offset in range(self.step):
            total += x[np.minimum(first + offset, last)]
        return total / self.step


def choose_step(data: Transitions, units: Units) -> int:
    """The shortest step over which some state moves noticeably, beyond its sensor's noise.

    Faster steps bury an action's effect in that noise, and put its payoff beyond the horizon.
    """
    states, chosen = data.state_count, 1
    enough = NOTICEABLE_WITH_A_TARGET if data.has_objective else NOTICEABLE
    for step in STEP_CHOICES:
        if step * FEWEST_STEPS > data.typical_length:
            break
        chosen, (first, last) = step, Windows(data, units, 1, 2 * step).rows()
        early, late = (
            units.observations(data.next_observations[rows])
            - units.observations(data.observations[first])
            for rows in (np.minimum(first + step - 1, last), last)
        )
        # Noise adds the same to the change over one step and over two, so it cancels here.
        motion = (np.square(late).mean(axis=0) - np.square(early).mean(axis=0))[:states] / 3
        if motion.max() >= enough**2 or np.square(early)[:, :states].mean(axis=0).max() > 0.1:
            break
    return chosen


def regressors(present: np.ndarray, *more: np.ndarray) -> np.ndarray:
    """All the inputs, a constant, and random nonlinear features of `present`."""
    rng, (rows, width) = np.random.default_rng(0), present.shape
    mixed = present @ rng.normal(size=(width, 64)) / np.sqrt(width)
    return np.column_stack([present, np.ones(rows), np.tanh(mixed + rng.normal(size=64)), *more])


def unexplained(y: np.ndarray, present: np.ndarray, *more: np.ndarray) -> np.ndarray:
    """The share of each column's variance that a quick regression leaves, on held-out blocks."""
    x = regressors(present, *more)
    test = np.arange(len(y)) // BLOCK % 4 == 0
    gram = x[~test].T @ x[~test] + 1e-4 * np.eye(x.shape[1])
    residual = x[test] @ np.linalg.solve(gram, x[~test].T @ y[~test]) - y[test]
    # Under 1% of a column's usual size, further accuracy is worth nothing.
    return np.square(residual).mean(0) / y.var(0) + 1e-4


def choose_history(data: Transitions, units: Units, step: int) -> int:
    """Twice the shortest window that predicts the next reading about as well as any longer one.

    Nonlinear features of the present keep past readings from standing in for a nonlinearity.
    """
    readings, actions = data.observations.shape[1], units.action_width
    longest = min(data.typical_length / step / 5, MOST_COLUMNS / (readings + actions))
    choices = [history for history in HISTORY_CHOICES if history <= longest]
    if len(choices) < 2:
        return 1
    windows = Windows(data, units, choices[-1], step)
    first, last = windows.rows()
    keep = np.flatnonzero(~data.unknown_next[last])[:: 1 + len(first) // 20_000]
    table = windows.table(first[keep], last[keep]).astype(np.float64)
    width = choices[-1] * (readings + actions)
    for column in range(readings - len(data.about.get("set_point", ())), readings):
        table[:, [column, *range(readings + column, width - actions, readings + actions)]] = 0
    present = np.column_stack([table[:, :readings], table[:, width - actions : width]])
    change = table[:, width + 1 : width + 1 + readings] - table[:, :readings]
    varies = (change.std(axis=0) > 0) & (np.arange(readings) < data.state_count)
    if not varies.any() or len(table) <= BLOCK:
        return 1
    errors = []
    for history in choices:
        past = table[:, readings : history * (readings + actions) - actions]
        errors.append(np.exp(np.log(unexplained(change[:, varies], present, past)).mean()))
    enough = next(
        h for h, e in zip(choices, errors, strict=True) if e <= CLOSE_ENOUGH * min(errors)
    )
    # One-step errors are mostly sensor noise. Over many steps, a longer window goes on paying.
    return 1 if enough == 1 else min(2 * enough, choices[-1])
