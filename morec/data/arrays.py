"""Arrays to `Transitions`: where episodes end, and which next states are real."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from morec.data.columns import Columns, narrow
from morec.data.transitions import Transitions
from morec.errors import MorecError
from morec.tasks import EPISODE_STEPS, Task

D4RL_KEYS = ("observations", "actions", "rewards", "next_observations", "terminals", "timeouts")
NEORL_KEYS = ("obs", "action", "reward", "next_obs", "done", "truncated")
KEYS = (*D4RL_KEYS, *NEORL_KEYS, "index")


def from_arrays(
    arrays: Mapping[str, Any], name: str, task: Task | None, paired: bool = False
) -> Transitions:
    """`paired`: each next observation was recorded with its row, not copied from the next."""
    neorl = sum(key in arrays for key in NEORL_KEYS) > sum(key in arrays for key in D4RL_KEYS)
    obs_key, action_key, reward_key, next_key, terminal_key, timeout_key = (
        NEORL_KEYS if neorl else D4RL_KEYS
    )
    columns, notes = Columns(arrays, name), []
    obs, actions = columns.matrix(obs_key), columns.matrix(action_key)
    rewards, terminals = columns.vector(reward_key), columns.flags(terminal_key)
    if task is not None:
        _check_sizes(columns, task, {obs_key: obs, action_key: actions})
    timeouts = np.zeros_like(terminals)
    if timeout_key in arrays:
        timeouts = columns.flags(timeout_key)
    ends = terminals | timeouts
    if neorl and "index" in arrays:
        ends[_trajectory_ends(columns, len(obs))] = True

    if next_key in arrays:
        next_obs = columns.matrix(next_key, may_lack=terminals)
        if next_obs.shape != obs.shape:
            raise columns.error(next_key, f"has shape {next_obs.shape}; match '{obs_key}'.")
        obs, next_obs = narrow(obs, next_obs)
        missing = np.isnan(next_obs[:, 0])
        continues = np.append((next_obs[:-1] == obs[1:]).all(axis=1), False)
        if not paired:
            missing |= _copied_from_next_episode(continues, ends, terminals, task)
        jumps = ~continues & ~ends
        if jumps[:-1].any():
            notes.append(f"{jumps[:-1].sum()} unflagged episode ends, where the next row jumps.")
        ends = ends | jumps
    else:
        notes.append(f"No '{next_key}': each row leads to the following row.")
        if timeout_key not in arrays and task is not None:
            ends |= _steps_into_episode(ends) % EPISODE_STEPS == 0
            notes.append(f"No '{timeout_key}': episodes time out after {EPISODE_STEPS} steps.")
        ends[-1] = True
        [obs] = narrow(obs)
        next_obs, missing = np.roll(obs, -1, axis=0), ends.copy()

    # Under a task's rule, a true terminal row shows the robot fallen.
    unconfirmed = terminals & ~task.fallen(next_obs) if task else np.zeros_like(terminals)
    out_of_time = timeouts & unconfirmed & ~missing
    if timeout_key not in arrays:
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
    if dropped.any():
        notes.append(f"{dropped.sum()} last rows of episodes have no next observation: left out.")
        if dropped.all():
            raise columns.error(next_key, "is unknown on every row. Store the next observations.")
        ends[:-1] |= dropped[1:]
        fields = [array[~dropped] for array in fields]
    return Transitions(*fields, name=name, task=task.name if task else None, notes=tuple(notes))  # type: ignore[misc,arg-type]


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
    """NeoRL's files list where trajectories end, and its loader where they start: the same cuts."""
    index = columns.raw("index").ravel()
    if not ((index >= 0) & (index <= rows) & (index == np.round(index))).all():
        raise columns.error("index", f"must hold row numbers from 0 to {rows}. Mend or remove it.")
    return index[index > 0].astype(np.int64) - 1


def _check_sizes(columns: Columns, task: Task, arrays: dict[str, np.ndarray]) -> None:
    for (key, array), size in zip(arrays.items(), task.sizes, strict=True):
        if array.shape[1] != size:
            raise MorecError(
                f"{columns.name}: '{key}' has {array.shape[1]} dimensions, but {task.name} has "
                f"{size}. Name the right task with --task, or pass --task none."
            )
