"""What tables say about the control loop that made them, without any learned model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from morec.data.transitions import Transitions
from morec.data.units import Units
from morec.data.windows import regressors
from morec.plant.aims import Aims, Bands, logged_cost

MOST_ROWS = 50_000
LAGS = 6  # enough to imitate a PID controller with a filter
ROWS_AHEAD = (1, 2, 4, 8, 16, 32, 64, 128)
LEAST_OWN_VARIATION = 0.002  # of an action's spread. Less is the rounding of its digits
REWEIGHTINGS = 30


@dataclass(frozen=True)
class Loop:
    """In the data's own units, per row."""

    evidence: list[float]  # of each action's effect, in standard errors
    error: list[float]  # the mean absolute error of each target
    travel: list[float]  # the mean absolute change of each action
    gains: list[list[float]]  # of the logged controller, from `pid_inputs` to the actions' changes
    imitated: float  # the share of those changes that the gains explain
    trusted: list[list[float]]  # for each target, the set points that were asked for and reached
    cost: float | None = None  # its mean
    outside: Sequence[float] = ()  # for each band, the share of rows outside it
    starts: Sequence[float] = ()  # for each action, the share of rows on which it rises

    @staticmethod
    def of(data: Transitions, units: Units) -> "Loop":
        aims, readings = Aims.of(data.about), data.observations.astype(np.float64)
        wanted, reached = aims.set_points(readings), readings[:, aims.columns]
        low = np.maximum(wanted.min(axis=0), reached.min(axis=0))
        high = np.minimum(wanted.max(axis=0), reached.max(axis=0))
        return Loop(
            evidence_of_effects(data, units).tolist(),
            aims.misses(data).mean(axis=0, dtype=np.float64).tolist(),
            mean_moves(data).tolist(),
            *_logged_controller(data, aims),
            np.column_stack([low, high]).tolist(),
            float(logged_cost(data).mean()) if "cost" in data.about else None,
            (Bands.of(data.about).outside(data.next_observations) > 0).mean(axis=0).tolist(),
            mean_moves(data, lambda move: move > 0).tolist(),
        )


def mean_moves(
    data: Transitions, measure: Callable[[np.ndarray], np.ndarray] = np.abs
) -> np.ndarray:
    moves = np.diff(data.actions.astype(np.float64), axis=0)[~data.episode_ends[:-1]]
    return measure(moves).sum(axis=0) / max(1, len(moves))


def _rows_with(data: Transitions, before: int, after: int) -> np.ndarray:
    """Rows that have so many more of their episode on either side."""
    lengths = np.repeat(data.episode_lengths, data.episode_lengths)
    into = np.arange(len(data)) - np.repeat(data.episode_starts, data.episode_lengths)
    return np.flatnonzero((into >= before) & (into + after < lengths))[:MOST_ROWS]


def evidence_of_effects(data: Transitions, units: Units) -> np.ndarray:
    """How clearly each action's own variation shows in what follows: (A,).

    Under feedback, an action goes with the readings whatever it does to them. Only the part that
    past readings and actions leave open can show its effect. A set point's step is such a part.
    """
    plant = data.observations.shape[1] - len(data.about.get("set_point", ()))
    lags, evidence = min(LAGS, int(data.typical_length) // 4), np.zeros(data.actions.shape[1])
    scaled = replace(units, levels=[])  # one column for each action, also a discrete one
    for ahead in (x for x in ROWS_AHEAD if x <= max(1, data.typical_length / 2)):
        rows = _rows_with(data, lags, ahead - 1)
        s = [units.observations(data.observations[rows - k])[:, :plant] for k in range(lags + 1)]
        a = [scaled.actions(data.actions[rows - k]) for k in range(lags + 1)]
        x, last = regressors(s[0], *s[1:], *a[1:]), rows + ahead - 1
        if (spare := len(rows) - x.shape[1] - len(evidence)) <= 0:
            continue
        later = units.observations(data.next_observations[last])[:, : data.state_count]
        y = np.column_stack([a[0], later, *[data.rewards[last]] * (not data.has_objective)])
        own, outcome = np.hsplit(y - x @ np.linalg.lstsq(x, y, rcond=1e-7)[0], [len(evidence)])
        gram = own.T @ own + np.diag(len(rows) * (1e-4 * LEAST_OWN_VARIATION) ** 2 + 0 * evidence)
        effect, spread = np.linalg.solve(gram, own.T @ outcome), np.diag(np.linalg.inv(gram))
        noise = np.square(outcome - own @ effect).sum(axis=0) / spare + 1e-12
        found = (np.abs(effect) / np.sqrt(np.outer(spread, noise))).max(axis=1)
        varies = (spread * len(rows)) ** -0.5 > LEAST_OWN_VARIATION * a[0].std(axis=0)
        evidence = np.maximum(evidence, found * varies)
    return evidence


def pid_inputs(aims: Aims, now: np.ndarray, last: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """What a PID controller's change of output is linear in, with any feedforward."""
    bend = (now - 2 * last + earlier)[..., aims.columns]
    return np.concatenate([aims.errors(now), now - last, bend], axis=-1)


def _logged_controller(data: Transitions, aims: Aims) -> tuple[list[list[float]], float]:
    """Least absolute deviations, so that spells of manual control hardly count."""
    rows, actions = _rows_with(data, 2, 0), data.actions.astype(np.float64)
    inside = (actions > actions.min(axis=0)) & (actions < actions.max(axis=0))
    inside[:, data.about.get("discrete", [])] = True
    rows = rows[(inside[rows] & inside[rows - 1]).all(axis=1)]
    if not aims.columns or len(rows) < 50:
        return [], 0.0
    x = pid_inputs(aims, *(data.observations[rows - k].astype(np.float64) for k in range(3)))
    size, gains, shares = np.abs(x).max(axis=0) + 1e-300, [], []
    for change in (actions[rows] - actions[rows - 1]).T:
        weight, usual = np.ones(len(rows)), np.abs(change).mean() + 1e-300
        for _ in range(REWEIGHTINGS):
            fit = np.linalg.lstsq(x / size * weight[:, None], change * weight, rcond=1e-8)[0] / size
            residual = np.abs(x @ fit - change)
            weight = (residual / usual + 0.01) ** -0.5
        gains.append(fit)
        moving = change != 0
        shares.append(1 - np.median(residual[moving] / abs(change[moving])) if moving.any() else 0)
    return np.column_stack(gains).tolist(), float(min(shares))
