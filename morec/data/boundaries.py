"""The names under which libraries mark an episode's boundaries, in arrays and in columns."""

CUT_SHORT = ("timeouts", "timeout", "truncated", "truncations", "truncation")
LAST_ROW = ("episode_terminals", "episode_ends", "episode_end", "is_last", "dones_float")
FIRST_ROW = ("episode_starts", "episode_start", "is_first")
LABEL = (
    "episode", "episodes", "episode_id", "episode_ids", "episode_index", "eps_id", "traj_id",
    "traj_ids", "trajectory_id",
)  # fmt: skip
NAMES = (*CUT_SHORT, *LAST_ROW, *FIRST_ROW, *LABEL)
