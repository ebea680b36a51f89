"""Ends that a source does not flag as what they are: resets, and time limits."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from morec.data.misfit import MOST_ROWS
from morec.data.steps import Steps
from morec.tasks import EPISODE_STEPS

SHORTEST_LIMIT = 10  # steps
RARE = 0.2  # of the rows
SURPRISE = 8  # times a column's usual error of prediction
NEIGHBOURS = 3  # rows on each side
NEARER = 4  # a reset lands this many times nearer to the first state than it sets out
MANY_COLUMNS = 8  # with fewer, a system comes near its first state by chance
BLOCK_ROWS = 20_000


def steps_into_episode(ends: np.ndarray) -> np.ndarray:
    """1 on an episode's first row, 2 on its second, and so on."""
    rows = np.arange(len(ends))
    return rows + 1 - np.maximum.accumulate(np.where(np.append(True, ends[:-1]), rows, 0))


def at_time_limit(steps: Steps, reached: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Terminal rows that have only their step in common. `reached` is each row's last state."""
    step, nothing = steps_into_episode(ends), np.zeros_like(ends)
    if steps.keys.get("terminal") == "done" and not steps.marked and step.max() == EPISODE_STEPS:
        return steps.terminals & (step == EPISODE_STEPS)  # NeoRL's
    limit, counts = step.max(), np.bincount(step[ends])
    rows = (step == limit) & steps.terminals
    # By chance, a few episodes may tie for the longest, but then so do shorter ones.
    chance = max(counts[int(0.8 * limit) : limit].max(initial=0), 1 if limit >= 100 else 2)
    if limit < SHORTEST_LIMIT or rows.sum() <= chance or steps.timeouts[step == limit].any():
        return nothing
    # A goal, a fall or a clock shows as states or rewards from which no episode goes on.
    reached = np.column_stack([reached, steps.rewards])
    others = reached[~ends]
    beyond = (reached[rows] < others.min(axis=0)) | (reached[rows] > others.max(axis=0))
    return nothing if beyond.all(axis=0).any() else rows


def resets(
    obs: np.ndarray, actions: np.ndarray, next_obs: np.ndarray, ends: np.ndarray, known: np.ndarray
) -> np.ndarray:
    """The `known` rows whose next observation is a new episode's first."""
    found, rows = np.zeros_like(ends), np.flatnonzero(known)
    # Every nth row might always be the same step of an episode.
    sample = np.random.default_rng(0).permutation(rows)[:MOST_ROWS]
    if len(rows) < 3 * SHORTEST_LIMIT or not (obs[sample] % 1).any():  # states on a grid do leap
        return found
    usual = np.quantile(np.abs(next_obs[sample] - obs[sample]), 0.9, axis=0)
    if (moving := usual > 0).sum() < 2:
        return found
    obs, next_obs, usual = obs[:, moving], next_obs[:, moving], usual[moving]
    predictor = _Predictor(obs[sample], actions[sample], next_obs[sample])
    spread = obs[sample].std(axis=0) + 1e-30

    def from_start(states: np.ndarray) -> np.ndarray:
        return np.exp(np.log(np.abs(states - obs[0]) / spread + 0.02).mean(axis=1))

    odds = np.zeros(len(ends))  # 1 and more is a reset beyond doubt
    for block in np.array_split(rows, 1 + len(rows) // BLOCK_ROWS):
        s, a, s_next = obs[block], actions[block], next_obs[block]
        expected = predictor.expected(s, a)
        # An impact upsets the speeds, and a new set point one column. A reset upsets nearly all.
        errors = np.abs(s_next - expected) / predictor.usual
        surprise = np.quantile(errors, 1 / 3, axis=1, method="lower")
        # Where the fit is poor, it is poor on the rows before and after too.
        around = sliding_window_view(np.pad(surprise, NEIGHBOURS, "reflect"), 2 * NEIGHBOURS + 1)
        surprise /= np.maximum(np.median(around, axis=1), 1)
        # A reset leaps further than a usual step, and stays there. A spike leaps out and back.
        spans = s_next - s, s_next - obs[block - 1], next_obs[(block + 1) % len(obs)] - s
        leap, *over_two = (np.max(np.abs(span) / usual, axis=1) for span in spans)
        odds[block] = surprise / SURPRISE * (leap > 1) * (2 * np.fmin(*over_two) > leap)
        if moving.sum() >= MANY_COLUMNS:  # a fast robot's reset is no leap, but is like its start
            nearer = np.minimum(from_start(s), from_start(expected)) / from_start(s_next)
            odds[block] = np.maximum(odds[block], np.log(nearer) / np.log(NEARER))
    found = odds > 1
    if found.sum() > 1:
        alike = (actions == actions[found.argmax()]).all(axis=1)
        if alike[found].all() and alike.mean() < RARE:
            return np.zeros_like(ends)  # one rare action causes them all, so they are real steps
    return found | _at_a_period(odds > 1 / 2, ends)


def _at_a_period(likely: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Some resets land near the last state. A time limit that explains the others shows those."""
    step, best = steps_into_episode(ends), np.zeros_like(ends)
    gaps, counts = np.unique(steps_into_episode(ends | likely)[likely], return_counts=True)
    for limit in gaps[np.argsort(-counts)][:5]:
        due = (step % limit == 0) & ~ends
        hits = (due & likely).sum()
        if limit >= SHORTEST_LIMIT and hits >= max(3, due.sum() / 2, (best & likely).sum() + 1):
            best = due
    return best


class _Predictor:
    """A cheap fit of the next observation, which the few rows that it cannot fit do not sway."""

    def __init__(self, s: np.ndarray, a: np.ndarray, s_next: np.ndarray) -> None:
        inputs = np.hstack([s, a]).astype(float)
        self.mean, self.scale = inputs.mean(axis=0), inputs.std(axis=0) + 1e-12
        self.quadratic = (1 + inputs.shape[1]) ** 2 * 5 <= min(len(s), 1000)
        x, fitted = self._features(s, a), np.ones(len(s), bool)
        for _ in range(4):
            self.weights = np.linalg.lstsq(x[fitted], s_next[fitted].astype(float))[0]
            errors = np.abs(s_next - x @ self.weights)
            self.usual = np.quantile(errors, 0.9, axis=0) + 1e-3 * s.std(axis=0) + 1e-300
            fitted = (errors < 3 * self.usual).all(axis=1)

    def _features(self, s: np.ndarray, a: np.ndarray) -> np.ndarray:
        x = np.column_stack([np.ones(len(s)), (np.hstack([s, a]) - self.mean) / self.scale])
        left, right = np.triu_indices(x.shape[1])
        return x[:, left] * x[:, right] if self.quadratic else x

    def expected(self, s: np.ndarray, a: np.ndarray) -> np.ndarray:
        return self._features(s, a) @ self.weights
