"""Reads the entries of --max-move."""

import math
from collections.abc import Sequence

import numpy as np

from morec.errors import MorecError
from morec.plant.tables.spec import key_of


def move_limits(entries: Sequence[str], actions: Sequence[str]) -> np.ndarray:
    """One limit per action, in its own units, and infinity where none is given."""
    limits, keys = np.full(len(actions), np.inf), [key_of(name) for name in actions]
    for entry in entries:
        name, _, text = entry.rpartition("=")
        try:
            limit = float(text)
        except ValueError:
            limit = math.nan
        if not name or not 0 < limit < math.inf:
            raise MorecError(
                f"Cannot read --max-move {entry}. Write an action and a positive number, as in "
                f"{actions[0]}=5."
            )
        if key_of(name) not in keys:
            raise MorecError(
                f"--max-move names {name!r}, which is no action. Name one of {', '.join(actions)}."
            )
        limits[keys.index(key_of(name))] = min(limit, limits[keys.index(key_of(name))])
    return limits
