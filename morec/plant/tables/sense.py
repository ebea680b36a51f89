"""Whether a table's rows make sense as dynamics, by one cheap fit."""

import shlex

import numpy as np
import pandas as pd

from morec.data.misfit import MOST_ROWS, misfit
from morec.plant.tables.sheets import Sheet
from morec.plant.tables.spec import Doubt, TableSpec, key_of
from morec.plant.tables.tidy import text_of

FEWEST_ROWS, MOST_UNITS = 30, 64
FOLLOWS = 0.3  # rows follow each other if under this share of some state's variance is left
CLEARLY = 0.05  # one fit leaves less than this share of what the other does
STUCK = 30, 10  # rows at one value: at least so many, and so many times the usual spell


def _roughness(rows: np.ndarray, labels: np.ndarray) -> float:
    """How poorly each row tells the next one with its label, for the column where it does best."""
    order = np.argsort(labels, kind="stable")
    rows, linked = rows[order], np.diff(labels[order]) == 0
    steps = np.square(np.diff(rows, axis=0)[linked]).mean(axis=0)
    return float(np.median(steps / (2 * rows.var(axis=0))))


def interleaved_by(sheet: Sheet, rows: np.ndarray, lines: np.ndarray) -> str | None:
    """A column of labels by which `rows`, from these lines of the sheet, follow each other."""
    usable = ~np.isnan(rows).any(axis=1) & np.isin(lines, sheet.cells.index)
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


def check_order(
    sheet: Sheet, spec: TableSpec, arrays: dict[str, np.ndarray], lines: np.ndarray
) -> None:
    """Refuse rows of several units in turn, and say if rows tell nothing of the next one."""
    states = slice(len(spec.state))
    if not spec.episode and (label := interleaved_by(sheet, arrays["obs"][:, states], lines)):
        raise Doubt(
            f"{sheet.name}: the rows do not follow each other, but those with the same {label!r} "
            f"do. Add --episode {shlex.quote(label)}.",
            episode=label,
        )
    going = ~arrays["terminal"]
    x, y = np.hstack([arrays["obs"], arrays["action"]])[going], arrays["next_obs"][going, states]
    if (
        len(x) >= max(FEWEST_ROWS, 3 * x.shape[1])
        and y.var(axis=0).all()
        and misfit(y, x).min() > 0.9
    ):
        sheet.notes.append(
            f"{sheet.name}: a row tells almost nothing of the next one. If the rows are shuffled, "
            "put them in order, give --time, or add a next_ column for each state."
        )


def late_columns(
    sheet: Sheet, spec: TableSpec, obs: np.ndarray, values: np.ndarray, usable: np.ndarray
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
        sheet.notes.append(
            f"The values of {', '.join(np.array(names)[late])} belong to the row before, by what "
            "they explain, so they were moved up a row. --late none would leave them."
        )
    return late


def dead_sensor(name: str, values: np.ndarray, actions: np.ndarray, lines: np.ndarray) -> list[str]:
    """Notes on a reading that sticks while the actions move, or that drops to exactly 0."""
    notes, edges = [], np.flatnonzero(np.diff(values, prepend=np.nan, append=np.nan) != 0)
    if len(spells := np.diff(edges)) >= FEWEST_ROWS:
        first, end = edges[spells.argmax() :][:2]
        long = end - first >= max(STUCK[0], STUCK[1] * np.quantile(spells, 0.9))
        inside = np.nanmin(values) < values[first] < np.nanmax(values)  # else it may saturate
        if long and inside and (np.diff(actions[first:end], axis=0) != 0).any():
            notes.append(
                f"{name} stays at {values[first]:g} from line {lines[first]} to {lines[end - 1]} "
                "while the actions move. It is kept; if the sensor was frozen, empty those cells."
            )
    zero, others = values == 0, values[(values != 0) & ~np.isnan(values)]
    if 0 < zero.sum() < len(others) / 2 and np.abs(others).min() > np.ptp(others) / 2 > 0:
        notes.append(
            f"{name} drops to 0 in {zero.sum()} lines, first in line {lines[zero][0]}. It is kept; "
            "if those are dropouts, add --missing 0."
        )
    return notes
