"""Whether a table's rows make sense as dynamics, by one cheap fit."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from morec.data.misfit import MOST_ROWS, misfit
from morec.data.oddities import bad_cells
from morec.errors import MorecError
from morec.plant.tables.align import SHUFFLED, Log
from morec.plant.tables.sheets import Sheet
from morec.plant.tables.spec import TableSpec, key_of
from morec.plant.tables.tidy import text_of
from morec.plant.tables.times import holds_times

FEWEST_ROWS, MOST_UNITS = 30, 64
FOLLOWS = 0.3  # rows follow each other if under this share of some state's variance is left
CLEARLY = 0.05  # one fit leaves less than this share of what the other does


def _roughness(rows: np.ndarray, labels: np.ndarray) -> float:
    """How poorly each row tells the next one with its label, for the column where it does best."""
    order = np.argsort(labels, kind="stable")
    rows, linked = rows[order], np.diff(labels[order]) == 0
    steps = np.square(np.diff(rows, axis=0)[linked]).mean(axis=0)
    return float(np.median(steps / (2 * rows.var(axis=0))))


def interleaved_by(sheet: Sheet, rows: np.ndarray, lines: np.ndarray) -> str | None:
    """A column of labels by which `rows`, from these lines of the sheet, follow each other."""
    if not rows.size:
        return None
    usable = ~np.any([np.isnan(x) | bad_cells(x) for x in rows.T], axis=0)
    usable &= np.isin(lines, sheet.cells.index)
    rows, lines = rows[usable][:MOST_ROWS], lines[usable][:MOST_ROWS]
    rows = rows[:, rows.var(axis=0) > 0] if len(rows) >= FEWEST_ROWS else rows[:, :0]
    if not rows.size or (together := _roughness(rows, np.zeros(len(rows)))) < FOLLOWS:
        return None
    for name in sheet.names:
        labels, levels = pd.factorize(text_of(sheet.column(name).loc[lines]))
        # Units take turns, while the levels of a switch come in any order.
        turns = (
            1 < len(levels) <= min(MOST_UNITS, len(rows) / 5)
            and (np.diff(labels) != 0).mean() > 0.95
        )
        if turns and _roughness(rows, labels) < FOLLOWS * together:
            return name
    return None


def unit_column(sheet: Sheet, log: Log, states: Sequence[str]) -> str | None:
    """A column of labels that parts the rows which share a time, or else which take turns."""
    rows = pd.DataFrame({"episode": log.episode, "time": log.time}).dropna()
    if len(rows) and (rows.diff()[1:] == 0).all(axis=1).sum() > len(rows) / 3:
        most = min(2 * rows.value_counts().max(), len(rows) / 3)
        for name in (x for x in sheet.names if not holds_times(sheet, x)):
            labels = text_of(sheet.column(name).loc[log.lines[rows.index]]).to_numpy()
            if len(set(labels)) <= most and rows.assign(unit=labels).duplicated().mean() < 0.05:
                return name
    return interleaved_by(sheet, log.stacked(states), log.lines)


def check_order(log: Log, spec: TableSpec) -> None:
    """Refuse rows that no times vouch for, if they tell no more of the next one than by chance."""
    timed = log.time is not None and np.sum(np.diff(log.time) < 0) <= SHUFFLED * len(log.time)
    if timed or spec.trusted():
        return
    frame = pd.DataFrame(log.stacked([*spec.observed(), *spec.action]))
    # Rows that are shuffled within their episodes still tell those episodes' levels.
    rows = (frame - frame.groupby(log.episode).transform("mean")).to_numpy()
    complete = ~np.isnan(rows).any(axis=1)
    pairs = np.flatnonzero(complete[:-1] & complete[1:] & (np.diff(log.episode) == 0))[:MOST_ROWS]
    if len(pairs) < max(FEWEST_ROWS, 6 * rows.shape[1]) or np.ptp(rows[pairs], axis=0).max() == 0:
        return
    x = np.hstack([rows[pairs], np.square(rows[pairs])])
    least = min(misfit(rows[pairs + 1], own).min() for own in (rows[pairs], x))
    if least > max(0.8, 1 - 25 / len(pairs)):
        raise MorecError(
            f"{log.name}: a row tells nothing of the next one, as if the rows were shuffled. Put "
            "them in order, give --time, or add a next_ column for each state. If their order is "
            "real, add --missing none."
        )


def late_columns(
    notes: list[str], spec: TableSpec, obs: np.ndarray, values: np.ndarray, usable: np.ndarray
) -> np.ndarray:
    """Which of `values`, the actions and then the reward, stand in the row that they led to."""
    names = [*spec.action, spec.reward or ""]
    if spec.late:
        return np.isin(list(map(key_of, names)), list(map(key_of, spec.late)))
    late, whole = np.zeros(len(names), bool), ~np.isnan(values).any(axis=1)
    rows = np.flatnonzero(usable & whole & np.roll(whole, -1))[:MOST_ROWS]
    if len(rows) < max(FEWEST_ROWS, 6 * (obs.shape[1] + len(names))):
        return late
    s, s_next, own, following = obs[rows], obs[rows + 1], values[rows, :-1], values[rows + 1, :-1]
    change = (s_next - s)[:, : len(spec.state)]
    as_it_stands, moved = (misfit(change, np.hstack([s, a])) for a in (own, following))
    # A controller's next action also tells the change, but it follows from the next reading.
    late[:-1] = (moved < CLEARLY * as_it_stands).any() and (moved < 2 * as_it_stands).all()
    if late.any() and misfit(following, s_next).min() < 0.5:
        late[:] = False
    if spec.reward:
        x = np.hstack([s, following if late.any() else own, s_next])
        x = np.hstack([x, np.abs(x), np.square(x)])
        as_it_stands, moved = misfit(np.column_stack([values[rows + k, -1] for k in (0, 1)]), x)
        # Where the actions are late, so is the reward, unless it clearly is not.
        late[-1] = moved < (as_it_stands / CLEARLY if late.any() else CLEARLY * as_it_stands - 1e-3)
    if late.any():
        notes.append(
            f"The values of {', '.join(np.array(names)[late])} belong to the row before, by what "
            "they explain, so they were moved up a row. --late none would leave them."
        )
    return late
