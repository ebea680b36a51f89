"""Rows that other libraries store, but that are no steps: fillers, resets and repeated ends."""

from dataclasses import replace
from typing import Any

import numpy as np

from morec.data.misfit import MOST_ROWS, misfit
from morec.data.steps import ROWS, Steps

FEWEST_ROWS = 20
RARE = 0.2  # an exact zero says something only where fewer of the other rows have one


def realigned(steps: Steps) -> Steps:
    """The steps with each action beside the observation that it answered, and its reward."""
    if steps.paired or len(steps.obs) < FEWEST_ROWS:
        return steps
    return (
        _without_reset_steps(steps) or _without_fillers(steps) or _without_repeats(steps) or steps
    )


def _only_on(rows: np.ndarray, zero: np.ndarray, fewest: int = 2) -> bool:
    rare = zero[~rows].sum() < RARE * (~rows).sum()
    return bool(rows.sum() >= fewest and zero[rows].all() and rare)


def _kept(steps: Steps, rows: np.ndarray, note: str, leads_on: np.ndarray) -> Steps:
    """Only these rows. Those in `leads_on` end an episode, yet lead to the following row."""
    following = steps.following()
    if steps.next_obs is None:
        following[leads_on] = np.roll(steps.obs, -1, axis=0)[leads_on]
    timeouts = (steps.ends | ~np.append(rows[1:], False)) & ~steps.terminals
    steps = replace(steps, next_obs=following, timeouts=timeouts, paired=True, marked=True)
    kept: dict[str, Any] = {key: getattr(steps, key)[rows] for key in ROWS}
    return replace(steps, **kept).noting(note)


def _without_reset_steps(steps: Steps) -> Steps | None:
    """Gymnasium's vector environments spend the step after an end on the reset, and pay 0."""
    before = steps.ends & ~steps.file_ends
    resets = np.roll(before, 1)
    if steps.rewards[0] == 0 or not _only_on(resets, steps.rewards == 0):
        return None
    if steps.next_obs is not None and (steps.next_obs[before] != steps.obs[resets]).any():
        return None
    return _kept(steps, ~resets, f"{resets.sum()} rows are only resets: left out.", before)


def _without_fillers(steps: Steps) -> Steps | None:
    """An episode's further observation is stored with zeros, in its first row or in its last."""
    if steps.next_obs is not None:
        return None
    first, inner = np.roll(steps.ends, 1), ~steps.ends
    unpaid, idle = steps.rewards == 0, np.count_nonzero(steps.actions, axis=1) == 0
    fewest = 1 if {"first", "goes_on"} & set(steps.keys) else 2  # only such layouts have fillers
    filler = _only_on(first, idle & unpaid, fewest)
    # A controller may also begin at rest. Then its own row's action explains each change better.
    if filler and _acts_a_row_late(steps.obs, steps.actions, inner):
        late, found = ["actions", "rewards", "terminals"], "opens with a zero action and reward"
    elif _only_on(first, unpaid) and not _only_on(first, idle):
        late, found = ["rewards", "terminals"], "opens with a zero reward"
    elif steps.terminals.any() and _only_on(steps.ends, idle) and unpaid[steps.ends].all():
        late, found = ["terminals"], "closes with a zero action and reward"
    else:
        return None
    moved: dict[str, Any] = {key: np.roll(getattr(steps, key), -1, axis=0) for key in late}
    note = f"Each episode {found}, so these were moved up a row: {', '.join(late)}."
    return _kept(replace(steps, **moved, next_obs=steps.following()), inner, note, inner)


def _without_repeats(steps: Steps) -> Steps | None:
    """Some recorders go on for a few steps after the task has ended."""
    terminals = steps.terminals
    goes_on = terminals & ~steps.timeouts & ~steps.file_ends
    if steps.next_obs is not None:
        goes_on[:-1] &= (steps.next_obs[:-1] == steps.obs[1:]).all(axis=1)
    again = terminals & np.roll(goes_on, 1)
    runs = (terminals & ~again).sum()
    if "goes_on" in steps.keys or not 0 < runs <= again.sum() or (~terminals).sum() <= runs:
        return None
    note = f"{again.sum()} rows only repeat a terminal flag: left out."
    return _kept(replace(steps, trusted=True), ~again, note, np.roll(again, -1))


def _acts_a_row_late(obs: np.ndarray, actions: np.ndarray, inner: np.ndarray) -> bool:
    rows = np.flatnonzero(inner)[:MOST_ROWS]
    s, change = obs[rows].astype(float), (obs[rows + 1] - obs[rows]).astype(float)
    own, late = (misfit(change, np.hstack([s, actions[rows + x]])).mean() for x in (0, 1))
    return bool(late < own)
