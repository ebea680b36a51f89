"""Arrays to `Transitions`: where episodes end, and which next states are real."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from morec.data import boundaries, conventions, oddities
from morec.data.columns import Columns, narrow
from morec.data.transitions import Transitions
from morec.errors import MorecError
from morec.tasks import EPISODE_STEPS, Task

D4RL_KEYS = ("observations", "actions", "rewards", "next_observations", "terminals", "timeouts")
# What D4RL, NeoRL, MBRL-Lib, gymnasium and others call each of those.
SPELLINGS = (
    ("observations", "obs"),
    ("actions", "action"),
    ("rewards", "reward"),
    ("next_observations", "next_obs"),
    ("terminals", "terminated", "terminations", "is_terminal", "terminal", "done", "dones"),
)
MOST_LEVELS = 32  # of a discrete action. Whole numbers with more levels are continuous
MEANINGS = ("state", "context", "action", "target", "band", "cost", "weight", "discrete")
KEYS = {*chain(*SPELLINGS), *boundaries.NAMES, "index", "trajectory_indices", "discrete_action"}
KEYS |= {"acts", "rews", "indices"}  # the imitation library's


def from_arrays(
    arrays: Mapping[str, Any], name: str, task: Task | None, paired: bool = False
) -> Transitions:
    """`paired`: each next observation was recorded with its row, not copied from the next."""
    obs_key, action_key, reward_key, next_key, terminal_key = (
        next((key for key in keys if key in arrays), keys[0]) for keys in SPELLINGS
    )
    columns, notes, neorl = Columns(arrays, name), list[str](), terminal_key == "done"

    def converted(rows: Mapping[str, Any], note: str, paired: bool) -> Transitions:
        marks = {key: x for key, x in arrays.items() if key == "discrete_action"}
        data = from_arrays({**marks, **rows}, name, task, paired)
        return replace(data, notes=(*notes, note, *data.notes))

    if flat := conventions.flattened(columns, obs_key, reward_key):
        return converted(*flat, paired="acts" in arrays)
    obs, actions = columns.matrix(obs_key), columns.matrix(action_key)
    rewards = columns.vector(reward_key)
    marks = [key for key in boundaries.NAMES if key in arrays]
    if marks and terminal_key not in arrays:
        notes.append("No 'terminals': every episode is taken to have been cut short.")
        terminals = np.zeros(len(obs), bool)
    else:
        terminals = columns.flags(terminal_key)
    if task is not None:
        _check_sizes(columns, task, {obs_key: obs, action_key: actions})
    timeouts = np.zeros_like(terminals)
    for key in marks:
        timeouts |= boundaries.ends_of(columns, key, terminals)
    cuts = [columns.flags(key) for key in marks if key in boundaries.CUT_SHORT]
    if terminal_key in ("done", "dones") and cuts and cuts[0].any() and terminals[cuts[0]].all():
        terminals = terminals & ~cuts[0]
        notes.append(
            f"{cuts[0].sum()} '{terminal_key}' flags coincide with timeouts, and are timeouts."
        )
    ends = terminals | timeouts
    if "trajectory_indices" in arrays or (obs_key == "obs" and "index" in arrays):
        ends[_trajectory_ends(columns, len(obs))] = True
    stored = columns.matrix(next_key, may_lack=terminals) if next_key in arrays else None
    if stored is not None and stored.shape != obs.shape:
        raise columns.error(next_key, f"has shape {stored.shape}; match '{obs_key}'.")
    if task is None and not paired:
        steps = (
            obs,
            columns.raw(action_key).reshape(actions.shape),
            rewards,
            stored,
            terminals,
            timeouts,
        )
        if moved := conventions.realigned(dict(zip(D4RL_KEYS, steps, strict=True)), ends):
            return converted(*moved, paired=True)

    if stored is not None:
        obs, next_obs = narrow(obs, stored)
        missing = np.isnan(next_obs[:, 0])
        continues = np.append((next_obs[:-1] == obs[1:]).all(axis=1), False)
        if not paired:
            missing |= _copied_from_next_episode(continues, ends, terminals, task)
            if task is None:  # a task's own rule tells which terminal rows are true
                missing |= oddities.resets_after_terminals(obs, next_obs, terminals)
        jumps = ~continues & ~ends
        if jumps[:-1].any():
            notes.append(f"{jumps[:-1].sum()} unflagged episode ends, where the next row jumps.")
        ends = ends | jumps
    else:
        notes.append(f"No '{next_key}': each row leads to the following row.")
        if not marks and task is not None:
            ends |= _steps_into_episode(ends) % EPISODE_STEPS == 0
            notes.append(f"No 'timeouts': episodes time out after {EPISODE_STEPS} steps.")
        ends[-1] = True
        [obs] = narrow(obs)
        next_obs, missing = np.roll(obs, -1, axis=0), ends.copy()

    # Under a task's rule, a true terminal row shows the robot fallen.
    unconfirmed = terminals & ~task.fallen(next_obs) if task else np.zeros_like(terminals)
    out_of_time = timeouts & unconfirmed & ~missing
    if not marks:
        at_limit = _steps_into_episode(ends) == EPISODE_STEPS
        out_of_time = at_limit & (unconfirmed if task else terminals & neorl)
    if out_of_time.any():
        terminals = terminals & ~out_of_time
        notes.append(f"{out_of_time.sum()} '{terminal_key}' flags at the time limit are timeouts.")

    unknown_next = terminals & (missing | unconfirmed)
    if unknown_next.any():
        next_obs = np.where(unknown_next[:, None], obs, next_obs)
        notes.append(
            f"{unknown_next.sum()} terminal rows lack a true next observation: they train the "
            "critic, but not the model or the dynamics reward."
        )
    fields = [obs, *narrow(actions), *narrow(rewards), next_obs, terminals, unknown_next, ends]
    dropped = missing & ~terminals
    notes += oddities.of_arrays(obs, next_obs, actions, ~missing & ~terminals)
    if dropped.any():
        notes.append(f"{dropped.sum()} last rows of episodes have no next observation: left out.")
        if dropped.all():
            raise columns.error(next_key, "is unknown on every row. Store the next observations.")
        ends[:-1] |= dropped[1:]
        fields = [array[~dropped] for array in fields]
    data = Transitions(*fields, name=name, task=task.name if task else None, notes=tuple(notes))  # type: ignore[misc,arg-type]
    # d3rlpy 1 marks discrete actions. Elsewhere their type tells.
    marked = np.asarray(arrays.get("discrete_action", False), bool).ravel()
    whole = np.broadcast_to(marked, actions.shape[1]) | (columns.raw(action_key).dtype.kind != "f")
    few = (i for i in np.flatnonzero(whole) if len(np.unique(actions[:, i])) <= MOST_LEVELS)
    return with_discrete(data, [] if task else [int(i) for i in few])


def with_discrete(data: Transitions, columns: Sequence[int]) -> Transitions:
    """The data with these actions marked as taking only their logged levels."""
    names, notes = data.about.get("action") or range(data.actions.shape[1]), []
    for i in columns:
        if len(levels := np.unique(data.actions[:, i])) > MOST_LEVELS:
            raise MorecError(
                f"{data.name}: the action {names[i]} takes {len(levels)} values, too many to "
                f"choose among. Round it to at most {MOST_LEVELS}, or treat it as continuous."
            )
        listed = ", ".join(f"{level:g}" for level in levels)
        notes.append(f"The action {names[i]} is discrete, and takes only {listed}.")
    about = data.about | ({"discrete": list(columns)} if columns else {})
    return replace(data, about=about, notes=(*data.notes, *notes))


def joined(parts: Sequence[Transitions]) -> Transitions:
    """Several data sets of one system as one."""
    first, sizes = parts[0], [(x.observations.shape[1], x.actions.shape[1]) for x in parts]
    for part, size in zip(parts, sizes, strict=True):
        alike = all(part.about.get(key) == first.about.get(key) for key in MEANINGS)
        if size != sizes[0] or not alike:
            raise MorecError(
                f"{part.name} has {size[0]} observations and {size[1]} actions, and {first.name} "
                f"has {sizes[0][0]} and {sizes[0][1]}{', of other kinds or names' * (not alike)}. "
                "Join only rows of the same system."
            )
    names = [name for name, x in vars(first).items() if isinstance(x, np.ndarray)]
    arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    shared = [key for key in first.extra if all(key in part.extra for part in parts)]
    return replace(
        first, **arrays,  # type: ignore[arg-type]
        extra={key: np.concatenate([part.extra[key] for part in parts]) for key in shared},
        task=first.task if len({part.task for part in parts}) == 1 else None,
        kind=first.kind if len({part.kind for part in parts}) == 1 else "user",
        notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
    )  # fmt: skip


def _copied_from_next_episode(
    continues: np.ndarray, ends: np.ndarray, terminals: np.ndarray, task: Task | None
) -> np.ndarray:
    """Episode ends whose stored next observation is really the next episode's first.

    Replay files also flag timeouts in mid-episode. Those rows are sound, and are told apart by
    the file's other episode ends, which do not run on into the following row.
    """
    if ends[:-1].any() and continues[:-1][ends[:-1]].all():
        return ends.copy()
    return continues & terminals & (task is None)


def _steps_into_episode(ends: np.ndarray) -> np.ndarray:
    """1 on an episode's first row, 2 on its second, and so on."""
    rows = np.arange(len(ends))
    return rows + 1 - np.maximum.accumulate(np.where(np.append(True, ends[:-1]), rows, 0))


def _trajectory_ends(columns: Columns, rows: int) -> np.ndarray:
    """NeoRL and MBRL-Lib list where trajectories start, end or both: all are the same cuts."""
    key = "trajectory_indices" if "trajectory_indices" in columns.arrays else "index"
    index = columns.raw(key).ravel()
    if not ((index >= 0) & (index <= rows) & (index == np.round(index))).all():
        raise columns.error(key, f"must hold row numbers from 0 to {rows}. Mend or remove it.")
    return index[index > 0].astype(np.int64) - 1


def _check_sizes(columns: Columns, task: Task, arrays: dict[str, np.ndarray]) -> None:
    for (key, array), size in zip(arrays.items(), task.sizes, strict=True):
        if array.shape[1] != size:
            raise MorecError(
                f"{columns.name}: '{key}' has {array.shape[1]} dimensions, but {task.name} has "
                f"{size}. Name the right task with --task, or pass --task none."
            )


def without_values(data: Transitions, values: Sequence[float]) -> Transitions:
    """The data less every transition in which a number is one of these codes for no reading."""
    arrays = data.observations, data.actions, data.rewards[:, None], data.next_observations
    lost = np.any([np.isin(x, np.array(values, x.dtype)).any(axis=1) for x in arrays], axis=0)
    if lost.all():
        raise MorecError(f"{data.name}: every row holds a value of --missing. Name fewer.")
    ends = data.episode_ends | np.append(lost[1:], False)
    kept = {name: x[~lost] for name, x in vars(data).items() if isinstance(x, np.ndarray)}
    notes = [note for note in data.notes if not oddities.concerns(note)]
    notes.append(f"{lost.sum()} transitions hold a value of --missing: left out.")
    kept["episode_ends"], usable = ends[~lost], ~lost & ~data.terminals
    notes += oddities.of_arrays(arrays[0], arrays[3], data.actions, usable, ~lost)
    return replace(data, **kept, notes=tuple(notes))  # type: ignore[arg-type]
