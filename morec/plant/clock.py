"""The time of day as two context columns, where it tells what is coming."""

from dataclasses import replace

import numpy as np

from morec.data.columns import on_the_dial
from morec.data.transitions import Transitions
from morec.data.units import Units
from morec.data.windows import BLOCK, unexplained
from morec.plant.tables.spec import DAY

NAMES = ["sine of the hour", "cosine of the hour"]
FEWEST_DAYS, AHEAD = 3, DAY / 8
HELPS = 0.7  # it must leave less than this share of what some column's change is predicted to miss
MOST_ROWS = 20_000


def _dial(data: Transitions, later: float = 0.0) -> np.ndarray:
    return on_the_dial((data.extra.get("time", np.full(len(data), np.nan)) + later) / 3600)


def clock_helps(data: Transitions, units: Units) -> bool:
    """Whether it predicts the next three hours of some column better than the reading does."""
    interval = data.about.get("interval", 0)
    if "time" not in data.extra or not FEWEST_DAYS * DAY / len(data) <= interval <= AHEAD:
        return False
    ahead, episode = round(AHEAD / interval), np.cumsum(data.episode_ends) - data.episode_ends
    rows = np.flatnonzero(episode[ahead:] == episode[:-ahead])[:: 1 + len(data) // MOST_ROWS]
    readings = units.observations(data.observations)
    columns = np.column_stack([readings, data.extra["metered"]])
    change, dial = columns[rows + ahead] - columns[rows], _dial(data)[rows]
    if len(rows) < 4 * BLOCK or not dial.std(axis=0).all():
        return False
    change = np.column_stack([change[:, change.std(axis=0) > 0], dial])
    blind, told = (unexplained(change, np.hstack([readings[rows], x * dial])) for x in (0, 1))
    already_there = blind[-2:].max() < 0.01
    return bool((told < HELPS * blind)[:-2].any() and not already_there)


def with_clock(data: Transitions) -> Transitions:
    about, dials = data.about, (_dial(data), _dial(data, data.about.get("interval", 0)))
    at = len(about["state"]) + len(about["context"])
    now, following = (
        np.insert(x, [at, at], dial, axis=1)
        for x, dial in zip((data.observations, data.next_observations), dials, strict=True)
    )
    note = "The time of day helps, so the policy reads it: its controller needs hour=."
    return replace(
        data, observations=now, next_observations=following, notes=(*data.notes, note),
        about=about | {"context": [*about["context"], *NAMES], "clock": [at, at + 1]},
    )  # fmt: skip
