"""Episodes of named arrays as checked rows, one for each step, with what their flags say."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from morec.data.columns import Columns
from morec.data.layouts import TERMINATED, Episode
from morec.errors import MorecError

ROWS = ("obs", "actions", "rewards", "next_obs", "terminals", "timeouts", "file_ends")
MARKS = ("truncated", "last", "first", "episode")
SHORTEST_REST = 10  # rows. Where zero may be a real state, fewer rows of zeros are real too


@dataclass(frozen=True)
class Steps:
    obs: np.ndarray
    actions: np.ndarray
    rewards: np.ndarray
    next_obs: np.ndarray | None  # NaN in a row where it is not known
    terminals: np.ndarray
    timeouts: np.ndarray
    file_ends: np.ndarray
    keys: dict[str, str]  # the source's name for each role
    discrete: np.ndarray  # for each action: it is declared so, or is stored as whole numbers
    marked: bool  # the source has a way to mark episodes that are cut short
    paired: bool  # each next observation was recorded with its row, not copied from the next
    trusted: bool = False  # no terminal flag stands for a time limit
    notes: tuple[str, ...] = ()

    @property
    def ends(self) -> np.ndarray:
        return self.terminals | self.timeouts | self.file_ends

    def following(self) -> np.ndarray:
        """The next observations, which are the following rows unless they were stored."""
        if self.next_obs is not None:
            return self.next_obs
        following = np.roll(self.obs, -1, axis=0)
        following[self.ends] = np.nan
        return following

    def noting(self, *notes: str) -> "Steps":
        return replace(self, notes=(*self.notes, *notes))


def steps_of(episodes: Sequence[Episode], name: str) -> Steps:
    """The episodes of one file."""
    parts, unfilled = [], 0
    for episode in [x for x in episodes if x.arrays["reward"].size] or episodes[:1]:
        episode = _without_nan_filler(episode)
        blank = _unfilled(episode.arrays)
        unfilled += blank.sum()
        if not blank.any() or not blank.all():
            parts.append(_checked(episode, blank))
            parts[-1].timeouts[-1] |= len(episodes) > 1 and not parts[-1].terminals[-1]
    if not parts:
        raise MorecError(f"{name}: every row is zero in every array. Save a buffer that has rows.")
    steps = concatenated(parts, name)
    steps.file_ends[:-1] = False
    if unfilled:
        steps = steps.noting(f"{unfilled} rows of the arrays were never filled: left out.")
    return replace(steps, marked=steps.marked or len(episodes) > 1)


def concatenated(parts: Sequence[Steps], name: str) -> Steps:
    if len(parts) == 1:
        return parts[0]
    if len({(part.obs.shape[1], part.actions.shape[1]) for part in parts}) > 1:
        raise MorecError(f"{name}: the episodes' arrays differ in width. Keep one system's.")
    paired = any(part.paired for part in parts)
    if any(part.next_obs is not None for part in parts):
        parts = [replace(part, next_obs=part.following()) for part in parts]
    rows: dict[str, Any] = {
        key: np.concatenate([getattr(part, key) for part in parts])
        for key in ROWS
        if getattr(parts[0], key) is not None
    }
    notes = dict.fromkeys(note for part in parts for note in part.notes)
    return replace(parts[0], **rows, paired=paired, notes=tuple(notes))


def _per_step(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The arrays that have a row for each reward."""
    steps, others = arrays["reward"].shape[:1], ("whole", "discrete", "newest", "filled")
    return {k: x for k, x in arrays.items() if x.shape[:1] == steps and k not in others}


def _without_nan_filler(episode: Episode) -> Episode:
    """A first action of NaN is a filler: each row then holds what led to its observation."""
    rows = _per_step(episode.arrays)
    if "next" in rows or not {"state", "action"} <= set(rows) or len(rows["reward"]) < 2:
        return episode
    if not np.isnan(rows["action"][0]).all() or np.isnan(rows.pop("state")[0]).any():
        return episode
    return replace(episode, arrays=episode.arrays | {role: x[1:] for role, x in rows.items()})


def _unfilled(arrays: dict[str, np.ndarray]) -> np.ndarray:
    """Runs of rows that are zero or NaN in every array, and that no real step enters or leaves."""
    rows = _per_step(arrays)
    blank = np.zeros(len(arrays["reward"]), bool)
    if not {"state", "action"} <= set(rows):
        return blank

    def is_zero(array: np.ndarray) -> np.ndarray:
        return ~np.nan_to_num(array).any(axis=tuple(range(1, array.ndim)))

    found = np.arange(len(blank))
    for role in sorted(set(rows) - {"goes_on", "episode"}, key=lambda role: rows[role].size):
        found = found[is_zero(rows[role][found])]
    blank[found] = True
    if len(found):
        at_zero = is_zero(rows["state"])
        entered = np.append(False, is_zero(rows["next"]) if "next" in rows else at_zero)
        zero_is_real = at_zero[~blank].any()
        for start, stop in np.flatnonzero(np.diff(blank, prepend=0, append=0)).reshape(-1, 2):
            may_rest = zero_is_real or ("next" not in rows and stop < len(blank))
            is_rest = may_rest and stop - start < SHORTEST_REST
            if is_rest or entered[start] or at_zero[stop : stop + 1].any():
                blank[start:stop] = False
    if "filled" in arrays and (filled := int(arrays["filled"].item())):
        blank[filled:] = True
    return blank


def _checked(episode: Episode, blank: np.ndarray) -> Steps:
    arrays, keys = episode.arrays, episode.keys
    splits = _splits(episode, len(blank))
    if blank.any():
        arrays = arrays | {role: x[~blank] for role, x in _per_step(arrays).items()}
        splits = (splits | np.append(blank[1:], False))[~blank]
        splits[-1] = False
    columns = Columns({keys[role]: x for role, x in arrays.items() if role in keys}, episode.where)
    # One more observation for each episode makes the observations longer than all else.
    longer = arrays["state"].shape[:1] > arrays["action"].shape[:1] == splits.shape
    longer &= "next" not in keys
    obs = (Columns(columns.arrays, episode.where) if longer else columns).matrix(keys["state"])
    actions, rewards = columns.matrix(keys["action"]), columns.vector(keys["reward"])
    terminals, timeouts, notes = _flags(replace(episode, arrays=arrays), columns, splits)
    next_obs, paired = None, False
    if "next" in keys:
        next_obs = columns.matrix(keys["next"], may_lack=terminals)
        if next_obs.shape != obs.shape:
            raise columns.error(
                keys["next"], f"has shape {next_obs.shape}; match '{keys['state']}'."
            )
    elif longer:
        episodes_before = np.append(0, np.cumsum(terminals | timeouts)[:-1])
        paired = len(obs) == len(actions) + episodes_before[-1] + 1
        if not paired and len(obs) != len(actions) + 1:
            raise columns.error(
                keys["state"],
                f"has {len(obs)} rows but '{keys['action']}' has {len(actions)}. Give one row per "
                "step, and at most one more for each episode.",
            )
        rows = np.arange(len(actions)) + episodes_before * paired
        obs, next_obs = obs[rows], obs[rows + 1]
    declared = np.asarray(arrays.get("discrete", False), bool).ravel()
    discrete = np.broadcast_to(declared | arrays["whole"], actions.shape[1])
    marked = any(role in arrays for role in MARKS)
    last = np.arange(len(obs)) == len(obs) - 1
    return Steps(
        obs, actions, rewards, next_obs, terminals, timeouts, last, keys, discrete, marked, paired,
        keys.get("terminal") in TERMINATED, tuple(notes),
    )  # fmt: skip


def _splits(episode: Episode, rows: int) -> np.ndarray:
    """The rows that end an episode, going by lists of where episodes start, end or both."""
    ends = np.zeros(rows, bool)
    for role in {"splits", "newest", "first", "last"} & set(episode.arrays):
        index = episode.arrays[role].ravel()
        if role in ("first", "last") and len(index) >= rows:
            continue  # it holds a flag for each row
        if not ((index >= 0) & (index <= rows) & (index == np.round(index))).all():
            raise MorecError(
                f"{episode.where}: '{episode.keys[role]}' must hold row numbers from 0 to {rows}. "
                "Mend or remove it."
            )
        if role == "newest" or (role == "last" and index.max(initial=0) == rows - 1):
            index = index + 1  # it lists the last rows themselves
        ends |= np.isin(np.arange(1, rows + 1), index)
    return ends


def _flags(
    episode: Episode, columns: Columns, splits: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The rows that end the task, those that are cut short, and notes."""
    keys, rows, notes = episode.keys, _per_step(episode.arrays), []
    last_rows = np.flatnonzero(np.append(splits[:-1], True))

    def flags(role: str) -> np.ndarray:
        found = np.zeros(len(splits), bool)
        if role not in episode.arrays:
            return found
        if role in rows or episode.arrays[role].size != len(last_rows):
            return columns.flags(keys[role])
        found[last_rows] = episode.arrays[role].ravel()  # one flag for each episode
        return found

    terminals, truncated, ends = flags("terminal"), flags("truncated"), splits | flags("done")
    if "last" in rows:
        ends |= flags("last")
    if "first" in rows:
        ends |= np.append(flags("first")[1:], True)
    if "episode" in rows:
        ends |= np.append(np.diff(columns.vector(keys["episode"])) != 0, True)
    if "goes_on" in rows:
        ends, terminals = ends | terminals, columns.vector(keys["goes_on"]) == 0
        notes.append(f"The task ends only where '{keys['goes_on']}' is 0.")
    elif "terminal" not in keys:
        notes.append("No array marks terminals: every episode is taken to have been cut short.")
    return terminals, truncated | (ends & ~terminals), notes
