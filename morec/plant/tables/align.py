"""Puts columns on one grid of samples, where some are logged on change or between the samples."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from morec.data import unpack
from morec.data.oddities import listed
from morec.data.unpack import limit
from morec.plant.tables.spec import TableSpec, key_of

AT_ONCE = 0.1  # of an interval: records this soon after a sample belong to it
ON_TIME = 0.25  # of an interval: how far from its time the next sample may be
SHUFFLED = 0.25  # rows are in no order if more than this share of the steps go back in time
SPARSE = 0.7  # a column with a larger share of filled cells is not taken to be logged on change


@dataclass(frozen=True)
class Log:
    """A sheet's rows as numbers, oldest first."""

    name: str
    values: dict[str, np.ndarray]
    empty: dict[str, np.ndarray]
    lines: np.ndarray
    episode: np.ndarray  # -1 where a row has no label
    time: np.ndarray | None
    pivoted: bool
    notes: list[str]

    def take(self, rows: np.ndarray) -> "Log":
        values, empty = ({k: x[rows] for k, x in own.items()} for own in (self.values, self.empty))
        time = None if self.time is None else self.time[rows]
        lines, episode = self.lines[rows], self.episode[rows]
        return replace(self, values=values, empty=empty, lines=lines, episode=episode, time=time)

    def stacked(self, names: Sequence[str]) -> np.ndarray:
        return np.column_stack([np.empty((len(self.lines), 0)), *(self.values[x] for x in names)])

    def flags(self, name: str | None) -> np.ndarray:
        """People leave "no" blank."""
        return np.nan_to_num(self.values[name]) != 0 if name else np.zeros(len(self.lines), bool)


def _latest(filled: np.ndarray) -> np.ndarray:
    """For each row, the last filled one so far; the row itself before the first."""
    rows = np.arange(len(filled))
    latest = np.maximum.accumulate(np.where(filled, rows, -1))
    return np.where(latest < 0, rows, latest)


def usual_interval(steps: np.ndarray) -> float:
    """The median step, unless events cut many steps short: then the commonest."""
    median = float(np.median(steps))
    if median > 0:
        sizes, counts = np.unique(np.round(np.log(steps[steps > 0]) * 50), return_counts=True)
        commonest = float(np.exp(sizes[counts.argmax()] / 50))
        if counts.max() > len(steps) / 5 and 1.1 * median < commonest < 10 * median:
            return float(np.median(steps[np.abs(steps / commonest - 1) < 0.02]))
    return median


def _is_regular(times: np.ndarray) -> bool:
    steps = np.diff(times[~np.isnan(times)])
    if len(steps) <= 2:
        return False
    usual = np.median(steps)
    return bool(np.mean(np.abs(steps - usual) <= ON_TIME * usual) > 0.8)


def _logged_on_change(log: Log, name: str, is_state: bool) -> bool:
    """Its records never repeat a value, and it is mostly empty, though not in one outage."""
    filled = ~log.empty[name]
    records = log.values[name][filled]
    if (
        filled.all()
        or len(records) == 0
        or np.mean(np.append(records[1:] == records[:-1], 0)) > 0.1
    ):
        return False
    if is_state:  # a sensor that drops out looks the same, unless the file has no grid at all
        return log.pivoted and log.time is not None and not _is_regular(log.time[filled])
    stretches = np.count_nonzero(filled[:-1] & ~filled[1:])
    return bool(log.pivoted or filled.mean() < (SPARSE if stretches >= 3 else 0.2))


def align(log: Log, spec: TableSpec) -> Log:
    """The samples alone, each with every column's value at its time."""
    name, notes, asked = log.name, log.notes, set(map(key_of, spec.hold))
    signals = [*spec.observed(), *spec.action]
    held = [
        column
        for column in log.values
        if key_of(column) in asked
        or (column in signals and _logged_on_change(log, column, column in spec.state))
    ]
    # The slowest state that is sampled sets the pace.
    sampled = [column for column in spec.state if column not in held]
    pace = max(sampled or spec.state, key=lambda column: log.empty[column].sum())
    sampled_rows = ~log.empty[pace]
    for column in held:
        filled = ~log.empty[column]
        notes.append(
            f"{name}: {column!r} has {filled.sum()} of {len(filled)} cells filled, as if logged on "
            "change: each value is held until the next."
        )
        source = _latest(filled)
        log = replace(
            log,
            values=log.values | {column: log.values[column][source]},
            empty=log.empty | {column: log.empty[column][source]},
        )
    if log.time is None or np.count_nonzero(sampled_rows & ~np.isnan(log.time)) < 4:
        return log
    clock, interval = _clock(log, sampled_rows if sampled or not _is_regular(log.time) else None)
    if interval <= 0:
        return log
    if not sampled and not _is_regular(log.time):
        limit(name, int(clock[-1] / interval), unpack.MOST_ROWS, f"rows at steps of {interval:g}")
        notes.append(
            f"{name}: no state is logged at a steady pace, so all are read every {interval:g}."
        )
        instants = np.arange(clock[sampled_rows.argmax()], clock[-1] + AT_ONCE * interval, interval)
        rows = np.searchsorted(clock, instants + AT_ONCE * interval, "right") - 1
        return _at(log, spec, clock, interval, rows, instants)
    rows = _samples(clock, interval, sampled_rows | (not sampled), log.pivoted)
    if len(rows) == len(clock):
        return log
    between = listed(np.delete(log.lines, rows).tolist(), "line")
    notes.append(
        f"{name}: the records in {between} lie between the samples of {pace!r}. A change of an "
        "action there counts by its share of the interval."
    )
    return _at(log, spec, clock, interval, rows, clock[rows])


def _clock(log: Log, sampled: np.ndarray | None) -> tuple[np.ndarray, float]:
    """Times that never fall, with a wide gap at every break, and the samples' interval."""
    assert log.time is not None
    stamps = log.time[slice(None) if sampled is None else sampled]
    steps = np.diff(stamps[~np.isnan(stamps)])
    interval = usual_interval(steps)
    steps = np.diff(log.time)
    sound = (steps >= 0) & (log.episode[1:] == log.episode[:-1])
    return np.append(0, np.cumsum(np.where(sound, steps, 3 * interval))), interval


def _samples(clock: np.ndarray, interval: float, sampled: np.ndarray, pivoted: bool) -> np.ndarray:
    """All rows but those that lie between two samples one interval apart."""
    rows = np.flatnonzero(sampled)
    times, due = clock[rows], clock[rows] + interval
    after = np.searchsorted(times, due).clip(1, len(rows) - 1)
    nearest = np.searchsorted(times, times[after - (due - times[after - 1] < times[after] - due)])
    on_time = np.abs(times[nearest] - due) <= ON_TIME * interval
    keep = sampled.copy() if pivoted else np.ones(len(clock), bool)
    reached = 0
    for index in np.flatnonzero(on_time & (rows[nearest] > rows + 1)):
        if index >= reached:
            keep[rows[index] + 1 : rows[nearest[index]]], reached = False, nearest[index]
    return np.flatnonzero(keep)


def _at(
    log: Log,
    spec: TableSpec,
    clock: np.ndarray,
    interval: float,
    rows: np.ndarray,
    instants: np.ndarray,
) -> Log:
    assert log.time is not None
    taken = log.take(rows)
    until = np.searchsorted(clock, instants + AT_ONCE * interval, "right") - 1
    for column, values in log.values.items():
        filled = ~log.empty[column]
        source = _latest(filled)
        # A slower signal lasts until its next record is overdue.
        lasts = (
            max(interval, 1.5 * np.median(np.diff(clock[filled]))) if filled.sum() > 1 else interval
        )
        lasts = lasts if column not in spec.state and lasts > 1.6 * interval else 0.9 * interval
        current = np.where(clock - clock[source] <= lasts, values[source], np.nan)
        own = np.where(filled[rows], values[rows], current[until])
        if column in (spec.terminal, spec.truncated):
            own = np.fmax.reduceat(values, rows)
        elif column in spec.action:
            own = _mean_action(current, clock, interval, until, instants)
        taken.values[column], taken.empty[column] = own, np.isnan(own)
    return replace(taken, time=log.time[rows] + instants - clock[rows])


def _mean_action(
    action: np.ndarray, clock: np.ndarray, interval: float, until: np.ndarray, instants: np.ndarray
) -> np.ndarray:
    """The action at each sample, plus each later change by the share of the interval left."""
    mean, known = action[until], action[_latest(~np.isnan(action))]
    changes = np.flatnonzero(np.abs(np.diff(known)) > 0) + 1
    sample = np.searchsorted(until, changes) - 1
    following = np.append(instants[1:], np.inf)[sample]
    left = np.minimum(following, instants[sample] + 1.5 * interval) - clock[changes]
    length = left + clock[changes] - instants[sample]
    counts = (sample >= 0) & (left > AT_ONCE * interval / 10) & (length < 1.5 * interval)
    np.add.at(mean, sample[counts], (np.diff(known)[changes - 1] * left / length)[counts])
    return mean
