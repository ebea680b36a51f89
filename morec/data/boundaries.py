"""The names under which libraries mark an episode's boundaries, in arrays and in columns."""

import numpy as np

from morec.data.columns import Columns

CUT_SHORT = ("timeouts", "timeout", "truncated", "truncations", "truncation")
LAST_ROW = ("episode_terminals", "episode_ends", "episode_end", "is_last", "dones_float")
FIRST_ROW = ("episode_starts", "episode_start", "is_first")
LABEL = (
    "episode", "episodes", "episode_id", "episode_ids", "episode_index", "eps_id", "traj_id",
    "traj_ids", "trajectory_id",
)  # fmt: skip
NAMES = (*CUT_SHORT, *LAST_ROW, *FIRST_ROW, *LABEL)


def ends_of(columns: Columns, key: str, terminals: np.ndarray) -> np.ndarray:
    """The rows after which this array cuts an episode short."""
    if key in CUT_SHORT:
        return columns.flags(key)
    if key in LAST_ROW and len(listed := columns.raw(key).ravel()) < len(terminals):
        ends = np.isin(np.arange(1, len(terminals) + 1), listed)  # each episode's row count so far
    elif key in LAST_ROW:
        ends = columns.flags(key)
    else:
        starts = columns.flags(key)[1:] if key in FIRST_ROW else np.diff(columns.vector(key)) != 0
        ends = np.append(starts, True)
    return ends & ~terminals
