"""From a sheet to transitions. Two rows form a transition only if nothing is missing between."""

import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from morec.data import boundaries, oddities
from morec.errors import MorecError
from morec.plant.tables import cells, sense, times
from morec.plant.tables.align import Log, align, usual_interval
from morec.plant.tables.header import label_key
from morec.plant.tables.names import TERMINAL_NAMES, named, next_column, time_columns
from morec.plant.tables.pivot import pivot, tag_column
from morec.plant.tables.sheets import Sheet
from morec.plant.tables.spec import TableSpec
from morec.plant.tables.tidy import text_of

GAP = 1.5  # times the usual interval


@dataclass
class Part:
    """One sheet's transitions."""

    name: str
    arrays: dict[str, np.ndarray]
    interval: float | None
    notes: list[str]


def transitions(sheet: Sheet, spec: TableSpec) -> list[Part]:
    """One part for each of the sheet's files."""
    if sheet.cells.empty:
        for name in spec.columns():
            sheet.column(name)
        sheet.notes.append(f"{sheet.name} has a header, but no data rows.")
    nexts = [str(next_column(sheet, name) or "") for name in spec.state]
    if all(nexts) and not set(nexts) & set(spec.observed()):
        logs = _logs(sheet, replace(spec, context=(*spec.context, *nexts)))
        return [_whole_transitions(log, own, spec, nexts) for log, own in logs]
    return [_rows_in_turn(log, own, spec) for log, own in _logs(sheet, spec)]


def _rows_in_turn(log: Log, sheet: Sheet, spec: TableSpec) -> Part:
    notes = sheet.notes
    for name in spec.readings():
        where = f"{sheet.name}: {name!r}"
        if name != spec.reward:  # a reward may well be far from the others
            notes += oddities.error_codes(log.values[name], where, log.lines, "line")
    log = align(log, spec, sheet.name, sheet.pivoted, notes)

    def stack(columns: Sequence[str]) -> np.ndarray:
        return np.column_stack([log.values[column] for column in columns])

    def flags(name: str | None) -> np.ndarray:  # people leave "no" blank
        return np.nan_to_num(log.values[name]) != 0 if name else np.zeros(len(log.lines), bool)

    obs, action = stack(spec.observed()), stack(spec.action)
    reward, terminal = log.values.get(spec.reward or "", np.zeros(len(obs))), flags(spec.terminal)
    seen = ~np.isnan(obs).any(axis=1) & (log.episode >= 0)
    linked = (log.episode[1:] == log.episode[:-1]) & ~flags(spec.truncated)[:-1]
    interval = None
    if log.time is not None:
        seen &= ~np.isnan(log.time)
        interval, uneven = _gaps(np.diff(log.time), linked & ~terminal[:-1], sheet, spec)
        if uneven.any():
            where = f"the first after line {log.lines[uneven.argmax()]}"
            notes.append(f"{sheet.name}: {uneven.sum()} gaps in time split episodes, {where}.")
        linked &= ~uneven
    leads_on = np.append(linked & seen[1:], False)[: len(obs)] & ~terminal
    following, unknown, values = (
        np.roll(obs, -1, axis=0),
        terminal,
        np.column_stack([action, reward]),
    )
    late = sense.late_columns(sheet, spec, obs, values, seen & leads_on)
    values = np.where(late & leads_on[:, None], np.roll(values, -1, axis=0), values)
    if late[:-1].any():  # a terminal flag then stands in the row of the last reading
        terminal, unknown = np.roll(terminal, -1) & leads_on, np.zeros_like(terminal)
    action, reward, metered = values[:, :-1], values[:, -1], _metered(log, spec)
    complete = seen & ~np.isnan(np.column_stack([values, metered])).any(axis=1)
    if not complete.all():
        notes += _of_empty_cells(sheet.name, log, spec, complete)
    keep, leads_on = complete & (leads_on | terminal), leads_on & ~terminal
    states = slice(len(spec.state))
    for note in oddities.jumps(
        obs[:, states], following[:, states], keep & leads_on, log.lines, "line"
    ):
        notes.append(f"{sheet.name}: {note}")
    arrays = {
        "obs": obs,
        "action": action,
        "reward": reward,
        "next_obs": np.where(unknown[:, None], obs, following),
        "terminal": terminal,
        "unknown": unknown,
        "end": ~(leads_on & np.roll(keep, -1)),
        "metered": metered,
    } | ({} if log.time is None else {"time": log.time})
    arrays = {key: array[keep] for key, array in arrays.items()}
    sense.check_order(sheet, spec, arrays, log.lines[keep])
    for name in spec.state:
        notes += sense.dead_sensor(f"{sheet.name}: {name!r}", log.values[name], action, log.lines)
    return Part(sheet.name, arrays, interval, notes)


def _metered(log: Log, spec: TableSpec) -> np.ndarray:
    return np.column_stack(
        [np.empty((len(log.lines), 0)), *map(log.values.__getitem__, spec.metered())]
    )


def _whole_transitions(log: Log, sheet: Sheet, spec: TableSpec, nexts: list[str]) -> Part:
    """Each row holds its own next state, so their order only tells where episodes go on."""
    obs, action, following = (
        np.column_stack([log.values[name] for name in names])
        for names in (spec.observed(), spec.action, [*nexts, *spec.observed()[len(nexts) :]])
    )
    reward = log.values.get(spec.reward or "", np.zeros(len(obs)))
    terminal, cut = (
        np.nan_to_num(log.values.get(x or "", 0 * reward)) != 0
        for x in (spec.terminal, spec.truncated)
    )
    metered, states = _metered(log, spec), slice(len(nexts))
    keep = ~np.isnan(np.column_stack([obs, action, following, reward, metered])).any(axis=1)
    goes_on = (following[:-1, states] == obs[1:, states]).all(axis=1) & (np.diff(log.episode) == 0)
    end = terminal | cut | ~np.append(goes_on & keep[1:], False)[: len(obs)]
    arrays = {"obs": obs, "action": action, "reward": reward, "next_obs": following}
    arrays |= {"terminal": terminal, "unknown": np.zeros_like(end), "end": end, "metered": metered}
    sheet.notes.append(f"Each row is a whole transition, which leads to {', '.join(nexts)}.")
    if not keep.all():
        sheet.notes.append(f"{sheet.name}: {(~keep).sum()} rows with empty cells are left out.")
    return Part(sheet.name, {key: x[keep] for key, x in arrays.items()}, None, sheet.notes)


def _logs(sheet: Sheet, spec: TableSpec) -> Iterator[tuple[Log, Sheet]]:
    sheet, block = _without_repeated_header(sheet)
    spec = _with_date(sheet, spec)
    if tag := tag_column(sheet, spec.readings()):
        sheet, time = pivot(sheet, tag, spec)
        block = np.zeros(len(time), int)
    else:
        time = times.seconds(sheet, spec) if spec.time else None  # type: ignore[assignment]
    spec.check_roles(lambda name: tuple(sheet.positions(name)) or name)
    mark = spec.decimal or cells.decimal_mark(sheet, spec.readings())
    columns = {name: cells.numbers(sheet, name, mark, spec) for name in spec.readings()}
    for name in filter(None, (spec.terminal, spec.truncated)):
        odd = pd.Series(~np.isin(np.nan_to_num(columns[name].values), [0, 1]), sheet.cells.index)
        if odd.any():
            raise cells.bad_cell(sheet, sheet.column(name), odd, "Flags are 0 or 1.")
    values, empty = ({name: column[i] for name, column in columns.items()} for i in (0, 1))
    whole = Log(values, empty, sheet.cells.index.to_numpy(), _episodes(sheet, spec), time)
    last, first = _marks(sheet, spec)
    for rows, own, offset in _files(sheet):
        log = whole.take(rows)
        rows = rows[_order(log.episode, log.time, own.name, own.notes)]
        log, starts = whole.take(rows), last[rows[:-1]] | first[rows[1:]]
        starts |= (np.diff(log.episode) != 0) | (np.diff(block[rows]) != 0)
        numbered = np.append(0, starts.cumsum())[: len(rows)]
        yield (
            replace(log, episode=np.where(log.episode < 0, -1, numbered), lines=log.lines - offset),
            own,
        )


def _files(sheet: Sheet) -> Iterator[tuple[np.ndarray, Sheet, int]]:
    """Each file's rows, those as a sheet, and by how much its lines were moved down."""
    if not sheet.files:
        yield np.arange(len(sheet.cells)), sheet, 0
    for name, offset, lines in sheet.files:
        first, end = sheet.cells.index.searchsorted([lines.start, lines.stop])
        cells = sheet.cells.iloc[first:end].set_axis(sheet.cells.index[first:end] - offset)
        yield (
            np.arange(first, end),
            replace(sheet, name=name, cells=cells, notes=[*sheet.notes]),
            offset,
        )


def _without_repeated_header(sheet: Sheet) -> tuple[Sheet, np.ndarray]:
    """A header that comes again marks a second log, pasted under the first."""
    position = max(range(len(sheet.header)), key=lambda index: (bool(sheet.header[index]), index))
    own = [row[position].strip() for row in (sheet.header, *sheet.labels)]
    words = [word for word in own if word and not word.isdigit()]
    again = text_of(sheet.cells.iloc[:, position]).isin(words if own[0] in words else [])
    if again.any():
        sheet.notes.append(
            f"{sheet.name}: the header repeats in line {again.idxmax()}: a new episode."
        )
    return replace(sheet, cells=sheet.cells[~again]), again.cumsum()[~again].to_numpy()


def _with_date(sheet: Sheet, spec: TableSpec) -> TableSpec:
    """Times of day need the column of dates beside them. With no --time, offer what there is."""
    time, date = time_columns(sheet)
    if spec.time is None and time and not set(map(label_key, spec.readings())) & {label_key(time)}:
        flags = shlex.join(TableSpec(time=time, date=date).flags())
        nameless = " The first column has no name, and holds times." * (
            time == "1" and not sheet.header[0]
        )
        sheet.notes.append(f"Rows are taken as evenly spaced.{nameless} {flags} would find gaps.")
    undated = spec.time and not spec.date and not spec.time_format
    if undated and date and sheet.positions(str(spec.time)) == sheet.positions(str(time)):
        sheet.notes.append(f"The dates of the times in {time!r} are taken from {date!r}.")
        return replace(spec, date=date)
    return spec


def _episodes(sheet: Sheet, spec: TableSpec) -> np.ndarray:
    """Each row's label as a number, with -1 where it has none."""
    name = spec.episode or _unused(sheet, spec, boundaries.LABEL)
    if name is None:
        return np.zeros(len(sheet.cells), int)
    if not spec.episode:
        sheet.notes.append(f"A change in the column {name!r} starts an episode.")
    labels = text_of(sheet.column(name))
    labels = labels.where(labels != "")
    if labels.notna().mean() < 0.5 and labels.dropna().is_unique:
        sheet.notes.append(f"{sheet.name}: each label in {name!r} lasts until the next.")
        labels = labels.ffill()
    return pd.factorize(labels, use_na_sentinel=bool(spec.episode))[0]


def _unused(sheet: Sheet, spec: TableSpec, names: Sequence[str]) -> str | None:
    name = named(sheet, names)
    taken = [sheet.positions(column) for column in spec.columns()]
    return name if name and sheet.positions(name) not in taken else None


def _marks(sheet: Sheet, spec: TableSpec) -> np.ndarray:
    """The rows that end an episode, and those that begin one, by columns that no flag names."""
    marks = np.zeros((2, len(sheet.cells)), bool)
    for known in (
        *boundaries.CUT_SHORT,
        *boundaries.LAST_ROW,
        *boundaries.FIRST_ROW,
        *TERMINAL_NAMES,
    ):
        if name := _unused(sheet, spec, [known]):
            text = text_of(sheet.column(name)).str.lower().str.removesuffix(".0")
            marked = text.isin(["1", "true"]).to_numpy()
            if (
                marked.any()
                and marked.mean() < 0.5
                and text.isin(["0", "1", "true", "false", ""]).all()
            ):
                marks[int(known in boundaries.FIRST_ROW)] |= marked
                advice = f" If they end for good, add --terminal {shlex.quote(name)}."
                sheet.notes.append(
                    f"The column {name!r} marks where episodes are cut."
                    + advice * (known in TERMINAL_NAMES)
                )
    return marks


def _order(episode: np.ndarray, time: np.ndarray | None, name: str, notes: list[str]) -> np.ndarray:
    """Rows by episode where episodes are interleaved, and oldest first."""
    order = np.arange(len(episode))
    if np.count_nonzero(np.diff(episode)) > len(episode) / 2:
        order = np.argsort(episode, kind="stable")
    if time is not None and np.sum(np.diff(time[order]) < 0) > len(time) / 2:
        notes.append(f"{name}: the newest row comes first, so the order was reversed.")
        order = order[::-1]
    if time is not None and not np.isnan(time).any():
        # Clocks that start again repeat their times, so sorting would mix their episodes.
        by_time = np.lexsort((time, episode))
        back, again = (
            (np.diff(episode[x]) == 0) & (np.diff(time[x]) <= 0) for x in (order, by_time)
        )
        steps = np.diff(time[by_time])
        even = len(steps) and np.mean(np.isclose(steps, np.median(steps), 0.01)) > 0.8
        if back.any() and even and not again.any():
            notes.append(f"{name}: the rows were put in the order of their times.")
            order = by_time
    return order


def _gaps(
    steps: np.ndarray, linked: np.ndarray, sheet: Sheet, spec: TableSpec
) -> tuple[float | None, np.ndarray]:
    """The usual interval, and the linked pairs of rows that are not that far apart."""
    timed = linked & ~np.isnan(steps)
    if not timed.any():
        return None, timed
    interval = usual_interval(steps[timed])
    if interval <= 0:
        time, date = time_columns(sheet)
        advice = "Save the times in full, or leave out --time."
        if date and not spec.date:
            advice = f"Pass {shlex.join(TableSpec(time=time, date=date).flags())}."
        raise MorecError(
            f"{sheet.name}: most rows have the same time in {spec.time!r} as the row before, so "
            f"gaps cannot be found. {advice}"
        )
    return interval, timed & ~((steps > interval / 10) & (steps <= GAP * interval))


def _of_empty_cells(name: str, log: Log, spec: TableSpec, complete: np.ndarray) -> list[str]:
    where = f"the first in line {log.lines[complete.argmin()]}"
    notes = [f"{name}: {(~complete).sum()} rows with empty cells split episodes, {where}."]
    for column in (*spec.observed(), *spec.action, *spec.metered()):
        if (filled := np.count_nonzero(~log.empty[column])) < 0.8 * len(complete):
            notes.append(
                f"{name}: {column!r} has only {filled} of {len(complete)} cells filled. If it is "
                f"logged on change, add --hold {shlex.quote(column)}; else leave it out."
            )
    return notes
