"""Reads the entries of --max-move and --min-dwell."""

from collections.abc import Sequence

import numpy as np

from morec.errors import MorecError
from morec.plant.tables.spec import positive_numbers
from morec.settings import LogsSettings

MOST_DWELL = 1_000_000
ROUNDING = 1e-5  # of levels that were stored as float32


def move_limits(logs: LogsSettings, actions: Sequence[str]) -> np.ndarray:
    """One limit per action, in its own units, and infinity where none is given."""
    limits = np.full(len(actions), np.inf)
    for entry in logs.max_move:  # of two entries for one action, the stricter holds
        [(name, limit)] = positive_numbers([entry], actions, "max-move", "--action", 5).items()
        limits[actions.index(name)] = min(limit, limits[actions.index(name)])
    return limits


def dwells(logs: LogsSettings, actions: Sequence[str]) -> np.ndarray:
    """The fewest rows for which each action keeps a level."""
    rows = positive_numbers(logs.min_dwell, actions, "min-dwell", "--action", 10)
    return np.array([rows.get(name, 1) for name in actions])


def check_moves(logs: LogsSettings, actions: Sequence[str], levels: Sequence[np.ndarray]) -> None:
    limits = move_limits(logs, actions), dwells(logs, actions)
    for name, own, move, dwell in zip(actions, levels, *limits, strict=True):
        if dwell % 1 or dwell > MOST_DWELL:
            raise MorecError(f"--min-dwell counts rows. Give a whole number up to {MOST_DWELL:,}.")
        if dwell > 1 and not len(own):
            raise MorecError(
                f"--min-dwell needs a discrete action. Add --discrete {name}, or use --max-move."
            )
        if (gap := np.diff(own).max(initial=0)) > move * (1 + ROUNDING):
            raise MorecError(
                f"--max-move {name}={move:g} could never cross the gap of {gap:g} between two of "
                "its levels. Raise it, or leave it out."
            )
