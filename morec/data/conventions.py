"""Other libraries' ways of storing steps, turned into D4RL's. Each change comes with a note."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from morec.data.columns import Columns
from morec.data.misfit import MOST_ROWS, misfit

Arrays = dict[str, Any]
FEWEST_ROWS = 20
RARE = 0.2  # an exact zero says something only where fewer of the other rows have one


def flattened(columns: Columns, obs_key: str, reward_key: str) -> tuple[Arrays, str] | None:
    """One row per step, from `imitation`'s rollouts or from arrays with two axes of steps."""
    arrays = {key: columns.raw(key) for key, x in columns.arrays.items() if _is_numeric(x)}
    if {"obs", "acts", "rews", "indices", "terminal"} <= set(arrays):
        ends = np.append(arrays["indices"], len(arrays["acts"])).astype(int)
        final = ends + np.arange(len(ends))  # each episode has one more observation
        if (np.diff(ends, prepend=0) < 1).any() or final[-1] != len(arrays["obs"]) - 1:
            raise columns.error(
                "indices", "does not fit 'obs' and 'acts'. Save the rollouts again."
            )
        if arrays["terminal"].shape != ends.shape:
            raise columns.error("terminal", "must hold one flag for each episode. Save it again.")
        rows, steps = np.delete(np.arange(final[-1] + 1), final), np.arange(1, ends[-1] + 1)
        return {
            "observations": arrays["obs"][rows], "next_observations": arrays["obs"][rows + 1],
            "actions": arrays["acts"], "rewards": arrays["rews"],
            "terminals": np.isin(steps, ends[arrays["terminal"] > 0]),
            "timeouts": np.isin(steps, ends[arrays["terminal"] == 0]),
        }, "These are rollouts of the imitation library."  # fmt: skip
    obs, rewards = arrays.get(obs_key, np.empty(0)), arrays.get(reward_key, np.empty(0))
    if obs.ndim != 3 or obs.shape[:2] != rewards.shape[:2] or obs.shape[:2] == (1, 1):
        return None
    # Time runs along the axis on which neighbours are most alike.
    change = [np.abs(np.diff(obs, axis=x)).mean() if obs.shape[x] > 1 else np.inf for x in (0, 1)]
    time = int(np.argmin(change))
    flat = {
        key: np.moveaxis(x, time, 1).reshape(-1, *x.shape[2:])
        for key, x in arrays.items()
        if x.shape[:2] == obs.shape[:2]
    }
    count, steps = obs.shape[1 - time], obs.shape[time]
    flat["episode_id"] = flat.get("episode_id", np.arange(count).repeat(steps))
    return flat, f"The arrays hold {count} environments or episodes of {steps} steps each."


def _is_numeric(stored: Any) -> bool:
    return isinstance(stored, np.ndarray) and stored.dtype.kind in "biuf"


def realigned(steps: Mapping[str, Any], ends: np.ndarray) -> tuple[Arrays, str] | None:
    """`steps` has D4RL's keys, and None for next observations that were not stored."""
    obs, actions, rewards, stored, terminals, _ = steps.values()
    if len(obs) < FEWEST_ROWS:
        return None
    first, inner = np.append(True, ends[:-1]), np.append(~ends[:-1], False)
    after_end = first & (np.arange(len(first)) > 0)
    following = np.roll(obs, -1, axis=0) if stored is None else stored
    known = np.append(np.ones(len(obs) - 1, bool), stored is not None)

    def only_on(rows: np.ndarray, zero: np.ndarray) -> bool:
        return bool(
            rows.sum() > 1 and zero[rows].all() and zero[~rows].sum() < RARE * (~rows).sum()
        )

    def kept(rows: np.ndarray, **changed: np.ndarray) -> Arrays:
        own = {**steps, "next_observations": following, **changed}
        cut = (ends | ~np.append(rows[1:], False)) & ~own["terminals"]
        return {key: x[rows] for key, x in (own | {"timeouts": cut}).items()}

    # Gymnasium's vector environments spend the step after an end on the reset, and pay 0 for it.
    resumes = stored is None or (np.roll(stored, 1, axis=0) == obs)[after_end].all()
    if resumes and rewards[0] != 0 and only_on(after_end, rewards == 0):
        return kept(~after_end & known), f"{after_end.sum()} rows are only resets: left out."
    filler = only_on(first, (actions == 0).all(axis=1)) and not rewards[first].any()
    # A controller may also begin at rest. Then its own row's action explains each change better.
    shifted = _acts_a_row_late(obs, actions, inner) if filler else only_on(first, rewards == 0)
    if stored is None and shifted:
        late = ["actions"] * filler + ["rewards", "terminals"]
        what = "a zero action and reward" if filler else "a zero reward"
        note = (
            f"Each episode opens with {what}, so the {' and '.join(late[:-1])} were moved up a row."
        )
        return kept(inner, **{key: np.roll(steps[key], -1, axis=0) for key in late}), note
    goes_on = (following == np.roll(obs, -1, axis=0)).all(axis=1) & ~steps["timeouts"]
    again = terminals & np.append(False, (terminals & goes_on)[:-1])
    if (
        again.sum() >= (terminals & ~again).sum() > 0
        and (~terminals).sum() > (terminals & ~again).sum()
    ):
        return kept(~again & known), f"{again.sum()} rows only repeat a terminal flag: left out."
    return None


def _acts_a_row_late(obs: np.ndarray, actions: np.ndarray, inner: np.ndarray) -> bool:
    rows = np.flatnonzero(inner)[:MOST_ROWS]
    s, change = obs[rows].astype(float), (obs[rows + 1] - obs[rows]).astype(float)
    own, late = (misfit(change, np.hstack([s, actions[rows + x]])).mean() for x in (0, 1))
    return bool(late < own)
