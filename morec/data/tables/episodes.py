"""From sheets to `Transitions`. Two rows form a transition only if nothing is missing between."""

import re
import shlex
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from morec.data.columns import Columns, narrow
from morec.data.tables import cells
from morec.data.tables.sheets import Sheet, from_frame, read_sheet, text_of
from morec.data.tables.spec import NeedsColumns, TableSpec, key_of
from morec.data.transitions import Transitions
from morec.errors import MorecError

RowFunction = Callable[[np.ndarray, np.ndarray, np.ndarray], Any]

GAP = 1.5  # times the usual interval
RATE_TOLERANCE = 1.2  # between the files' usual intervals
TIME_NAME = re.compile(r"^t$|time|date|zeit")
ACTION_NAME = re.compile(r"^[uaq]\d*$|action|valve|power|heater|pump|input|cmd|duty|throttle")


@dataclass
class Part:
    """One sheet's transitions."""

    arrays: dict[str, np.ndarray]
    interval: float | None
    notes: list[str]


def read_tables(
    sources: Sequence[Any],
    name: str,
    spec: TableSpec,
    reward: RowFunction | None = None,
    terminal: RowFunction | None = None,
) -> Transitions:
    """Each source, a path or a data frame, holds at least one episode of its own."""

    def sheet_of(source: Any) -> Sheet:
        if isinstance(source, Path):
            return read_sheet(source, spec.columns())
        return from_frame(source, "the data frame")

    if not spec.state and not spec.action:
        first = sheet_of(sources[0])
        raise NeedsColumns(name, list(filter(None, first.header)), _suggest(first))
    spec.check(has_reward_function=reward is not None)
    parts = [_transitions(sheet_of(source), spec) for source in sources]
    arrays = {key: np.concatenate([part.arrays[key] for part in parts]) for key in parts[0].arrays}
    notes = list(dict.fromkeys(note for part in parts for note in part.notes))
    if len(arrays["obs"]) == 0:
        raise MorecError(
            f"{name}: no two complete rows follow each other, so there is no transition. "
            + " ".join([*notes[:3], "Check the columns that you named."])
        )
    about: dict[str, Any] = {
        "state": [*spec.state],
        "context": [*spec.context],
        "action": [*spec.action],
    }
    if interval := _common_interval(parts, sources):
        about["interval"] = interval
        notes.append(f"Rows are {interval:g} apart, in seconds or the time column's own unit.")
    obs, action, next_obs = arrays["obs"], arrays["action"], arrays["next_obs"]
    if spec.target:
        about["target"] = points = spec.set_points()
        used = [spec.state.index(column) for column in points]
        arrays["reward"] = -np.abs(next_obs[:, used] - list(points.values())).sum(axis=1)
    results = Columns({"observations": obs}, name)
    results.matrix("observations")  # sets the length that the functions' results must have
    if reward is not None:
        results.arrays = {"reward function": reward(obs, action, next_obs)}
        arrays["reward"] = results.vector("reward function")
    terminals = arrays["terminal"]
    if terminal is not None:
        results.arrays = {"terminal function": terminal(obs, action, next_obs)}
        terminals = terminals | results.flags("terminal function")
    obs, next_obs = narrow(obs, next_obs)
    [action], [rewards] = narrow(action), narrow(arrays["reward"])
    return Transitions(
        obs, action, rewards, next_obs, terminals, arrays["terminal"], arrays["end"] | terminals,
        name=name, notes=tuple(notes), about=about,
    )  # fmt: skip


def _transitions(sheet: Sheet, spec: TableSpec) -> Part:
    notes, measured = list(sheet.notes), [*spec.state, *spec.context]
    # A header that comes again marks a second log pasted under the first.
    is_header = text_of(sheet.column(spec.state[0])).isin(
        [h for h in sheet.header if key_of(h) == key_of(spec.state[0])]
    )
    block = is_header.cumsum()[~is_header].to_numpy()
    sheet = replace(sheet, cells=sheet.cells[~is_header])
    if is_header.any():
        notes.append(
            f"{sheet.name}: the header repeats in line {is_header.idxmax()}: a new episode."
        )
    numeric = [*measured, *spec.action, *filter(None, (spec.reward, spec.terminal))]
    mark = spec.decimal or cells.decimal_mark(sheet, numeric)
    values = {column: cells.numbers(sheet, column, mark) for column in numeric}
    if spec.terminal:
        flags = np.nan_to_num(values[spec.terminal])  # people leave "no" blank
        values[spec.terminal] = flags
        if len(flags):
            Columns({spec.terminal: flags}, sheet.name).flags(spec.terminal)
    time = cells.seconds(sheet, spec.time, spec.decimal, spec.time_format) if spec.time else None
    if time is None and (clock := _time_column(sheet)) and clock not in numeric:
        notes.append(
            f"Rows are taken as evenly spaced. --time {shlex.quote(clock)} would find gaps."
        )

    episode = np.zeros(len(block), int)
    if spec.episode:
        labels = text_of(sheet.column(spec.episode))
        episode = pd.factorize(labels.where(labels != ""))[0]  # -1 where empty
    order = _order(episode, time, sheet.name, notes)
    episode, block, lines = episode[order], block[order], sheet.cells.index[order]
    table = {column: column_values[order] for column, column_values in values.items()}
    linked = (episode[1:] == episode[:-1]) & (block[1:] == block[:-1])

    def stack(columns: Sequence[str]) -> np.ndarray:
        return np.column_stack([table[column] for column in columns])

    obs, action = stack(measured), stack(spec.action)
    reward = table[spec.reward] if spec.reward else np.zeros(len(obs))
    terminal = table[spec.terminal] != 0 if spec.terminal else np.zeros(len(obs), bool)
    seen = ~np.isnan(obs).any(axis=1) & (episode >= 0)
    interval = None
    if time is not None:
        seen &= ~np.isnan(time[order])
        interval, uneven = _gaps(np.diff(time[order]), linked, sheet.name)
        if uneven.any():
            where = f"the first after line {lines[uneven.argmax()]}"
            notes.append(f"{sheet.name}: {uneven.sum()} gaps in time split episodes, {where}.")
        linked &= ~uneven
    complete = seen & ~np.isnan(action).any(axis=1) & ~np.isnan(reward)
    if not complete.all():
        where = f"the first in line {lines[complete.argmin()]}"
        notes.append(
            f"{sheet.name}: {(~complete).sum()} rows with empty cells split episodes, {where}."
        )
    leads_on = np.append(linked & seen[1:], False)[: len(obs)] & ~terminal
    keep = complete & (leads_on | terminal)
    arrays = {
        "obs": obs,
        "action": action,
        "reward": reward,
        "next_obs": np.where(terminal[:, None], obs, np.roll(obs, -1, axis=0)),
        "terminal": terminal,
        "end": ~(leads_on & np.roll(keep, -1)),
    }
    return Part({key: array[keep] for key, array in arrays.items()}, interval, notes)


def _order(episode: np.ndarray, time: np.ndarray | None, name: str, notes: list[str]) -> np.ndarray:
    """Rows by episode where episodes are interleaved, and oldest first."""
    order = np.arange(len(episode))
    if np.count_nonzero(np.diff(episode)) > len(episode) / 2:
        order = np.argsort(episode, kind="stable")
    if time is not None and np.sum(np.diff(time[order]) < 0) > len(time) / 2:
        notes.append(f"{name}: the newest row comes first, so the order was reversed.")
        order = order[::-1]
    return order


def _gaps(steps: np.ndarray, linked: np.ndarray, name: str) -> tuple[float | None, np.ndarray]:
    """The usual interval, and the linked pairs of rows that are not that far apart."""
    timed = linked & ~np.isnan(steps)
    if not timed.any():
        return None, timed
    interval = float(np.median(steps[timed]))
    if interval <= 0:
        raise MorecError(
            f"{name}: most rows have the same time as the row before, so gaps cannot be found. "
            "Save the times in full, or leave out --time."
        )
    return interval, timed & ~((steps > interval / 10) & (steps <= GAP * interval))


def _common_interval(parts: list[Part], sources: Sequence[Any]) -> float | None:
    known = [(part.interval, index) for index, part in enumerate(parts) if part.interval]
    if not known:
        return None
    (shortest, fast), (longest, slow) = min(known), max(known)
    if longest > RATE_TOLERANCE * shortest:
        names = [sources[i] if isinstance(sources[i], Path) else f"frame {i}" for i in (fast, slow)]
        raise MorecError(
            f"Rows are {shortest:g} apart in {names[0]} but {longest:g} in {names[1]}. Use logs "
            "of one rate."
        )
    return float(f"{np.median([interval for interval, _ in known]):.4g}")


def _time_column(sheet: Sheet) -> str | None:
    return next(
        (name for name in sheet.header if TIME_NAME.search(key_of(name)) and name != "T"), None
    )


def _suggest(sheet: Sheet) -> str:
    """Flags guessed from the columns' names and from which of them vary."""
    roles = {"time": _time_column(sheet)}
    for role, words in (
        ("episode", "episode|run|batch|trial"),
        ("terminal", "terminal|done"),
        ("reward", "reward"),
    ):
        roles[role] = next(
            (n for n in sheet.header if re.fullmatch(f"({words})s?(id)?", key_of(n))), None
        )
    typical = {}
    for name in sheet.header:
        if name and name not in roles.values():
            try:
                values = pd.Series(cells.numbers(sheet, name, cells.decimal_mark(sheet, [name])))
            except MorecError:  # text is neither a state nor an action
                continue
            typical[name] = values.median(), values.nunique() > 1
    actions = [name for name in typical if ACTION_NAME.search(key_of(name))] or list(typical)[-1:]
    states = [name for name in typical if name not in actions and typical[name][1]] or ["COLUMN"]
    actions = [name for name in actions if typical[name][1]] or actions[:1] or ["COLUMN"]
    flags = ["--state", *states, "--action", *actions]
    if roles["reward"] is None:
        flags += ["--target", f"{states[0]}={typical.get(states[0], [0])[0]:.3g}"]
    return shlex.join(
        flags + [x for role, name in roles.items() if name for x in (f"--{role}", name)]
    )
