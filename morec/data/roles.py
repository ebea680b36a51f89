"""Finds the columns that are no ordinary states: set points, and counters or positions.

A model lets a set point drift, and a policy learns to steer it. A column that only grows soon
leaves the logged range, though nothing depends on it.
"""

from dataclasses import replace

import numpy as np

from morec.data.transitions import Transitions
from morec.data.units import Units
from morec.data.windows import BLOCK, unexplained

MOST_ROWS = 20_000
SELDOM = 0.1  # the largest share of rows on which a set point moves
LEAST_JUMP = 0.2  # in standard deviations. A coarse sensor also seldom moves, but by little
# A controller answers a new set point at once, so its action explains part of a jump, but not all.
DRIVEN = 0.15
FEW_LEVELS = 3
ONE_WAY = 0.98, 0.9  # a growing column's net share of all its changes; less if it goes a long way
LONG_WAY = 400  # steps
FEWEST_ENDS, ALIKE_AT_THE_END = 5, 0.05  # the latter in standard deviations
NEEDED = 1.3  # a column is needed if some prediction's squared error grows so much without it


def with_roles(data: Transitions, units: Units) -> Units:
    rows = np.flatnonzero(~data.terminals)
    # At random: every nth row could miss all of a set point's scheduled jumps.
    rows = np.sort(np.random.default_rng(0).permutation(rows)[:MOST_ROWS])
    if len(rows) <= 4 * BLOCK:
        return units
    s, a = units.observations(data.observations[rows]), units.actions(data.actions[rows])
    change = units.observations(data.next_observations[rows]) - s
    aimed = [
        data.about["state"].index(x) for key in ("target", "band") for x in data.about.get(key, ())
    ]
    free = [i for i in range(data.state_count) if i not in aimed]
    held = [i for i in free if _is_set_point(i, s, a, change)]
    outcomes = np.column_stack([np.delete(change, held, axis=1), units.rewards(data.rewards[rows])])
    # A column that leads to a goal or a limit, as a height does to the ground, tells when it ends.
    last = units.observations(data.observations[data.terminals])
    free = [i for i in free if len(last) < FEWEST_ENDS or last[:, i].std() > ALIKE_AT_THE_END]
    hidden = [i for i in free if i not in held and _only_grows(i, s, a, change, outcomes)]
    if len(hidden) == s.shape[1]:
        hidden = []
    return replace(units, held=np.array(held, int), hidden=np.array(hidden, int))


def _is_set_point(column: int, s: np.ndarray, a: np.ndarray, change: np.ndarray) -> bool:
    """It seldom jumps, and the state and the action do not tell when."""
    steps = change[:, column : column + 1]
    jumps = steps[steps != 0]
    if not 0 < len(jumps) < SELDOM * len(steps) or np.median(np.abs(jumps)) < LEAST_JUMP:
        return False
    tested = steps[np.arange(len(steps)) // BLOCK % 4 == 0]  # few jumps may fall on these rows
    if unexplained(steps, np.column_stack([s, a]))[0] * steps.var() < DRIVEN * tested.var():
        return False
    if len(np.unique(s[:, column])) > FEW_LEVELS:
        return True
    # A switch that the action throws is hard to regress on, but its jumps go with the action.
    x, y = np.column_stack([s, np.ones(len(s))]), np.column_stack([steps, a])
    steps, a = np.hsplit(y - x @ np.linalg.lstsq(x, y, rcond=None)[0], [1])
    return bool((np.abs(steps.T @ a) <= 4 * np.sqrt(np.square(steps).T @ np.square(a))).all())


def _only_grows(
    column: int, s: np.ndarray, a: np.ndarray, change: np.ndarray, outcomes: np.ndarray
) -> bool:
    steps, outcomes = change[:, column], outcomes[:, outcomes.std(axis=0) > 1e-6]
    # A joint may also turn one way through a short episode, though less strictly.
    share = ONE_WAY[bool(np.ptp(s[:, column]) > LONG_WAY * np.abs(steps).mean())]
    furthest = steps[np.argsort(np.sign(steps.sum()) * s[:, column])[-len(s) // 4 :]]
    # One that comes to rest at the far end, as a height does on the ground, never leaves the logs.
    if outcomes.size == 0 or any(abs(x.sum()) <= share * abs(x).sum() for x in (steps, furthest)):
        return False
    x = np.column_stack([s, a])
    without = x * (np.arange(x.shape[1]) != column)
    return bool((unexplained(outcomes, without) < NEEDED * unexplained(outcomes, x)).all())


def jump_rates(data: Transitions, units: Units) -> np.ndarray:
    """The share of rows on which each held column moves."""
    moves = data.next_observations[:, units.held] != data.observations[:, units.held]
    return moves[~data.terminals].sum(axis=0) / max(1, (~data.terminals).sum())
