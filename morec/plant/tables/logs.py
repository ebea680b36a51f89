"""From a sheet to a `Log`: its rows as numbers, in their order, each with its episode."""

import shlex
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from morec.errors import MorecError
from morec.plant.tables import cells, names, sense, times
from morec.plant.tables.align import SHUFFLED, Log
from morec.plant.tables.header import label_key
from morec.plant.tables.names import named, time_columns
from morec.plant.tables.pivot import pivot, tag_column
from morec.plant.tables.sheets import Sheet
from morec.plant.tables.spec import Doubt, TableSpec, key_of
from morec.plant.tables.tidy import text_of


def log_of(sheet: Sheet, spec: TableSpec, in_turn: bool) -> Log:
    """`in_turn`: each row leads to the following one, so their order must make sense."""
    if sheet.cells.empty:
        sheet.notes.append(f"{sheet.name} has a header, but no data rows.")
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
    if spec.terminal and key_of(spec.terminal) in names.DONE:
        cut = _marked(sheet, named(sheet, names.CUT_SHORT))
        values[spec.terminal] = np.where(cut, 0, values[spec.terminal])
    lines, episode = sheet.cells.index.to_numpy(), _episodes(sheet, spec)
    last, first = _marks(sheet, spec)
    whole = Log(sheet.name, values, empty, lines, episode, time, sheet.pivoted, sheet.notes)
    rows = _order(episode, time, sheet.name, sheet.notes)
    log, starts = whole.take(rows), last[rows[:-1]] | first[rows[1:]]
    if in_turn:
        _check_one_unit(sheet, log, spec)
    starts |= (np.diff(log.episode) != 0) | (np.diff(block[rows]) != 0)
    numbered = np.append(0, starts.cumsum())[: len(rows)]
    return replace(log, episode=np.where(log.episode < 0, -1, numbered))


def _check_one_unit(sheet: Sheet, log: Log, spec: TableSpec) -> None:
    """Refuse the rows of several units, if they share their times or take turns."""
    if not spec.episode and (label := sense.unit_column(sheet, log, spec.state)):
        raise Doubt(
            f"{sheet.name}: the rows do not follow each other, but those with the same {label!r} "
            f"do. Add --episode {shlex.quote(label)}.",
            episode=label,
        )
    steps = np.diff(log.time)[np.diff(log.episode) == 0] if log.time is not None else np.empty(0)
    if np.count_nonzero(steps == 0) > np.count_nonzero(np.abs(steps) > 0):
        time, date = time_columns(sheet)
        advice = "Save the times in full, or leave out --time."
        if date and not spec.date:
            advice = f"Pass {shlex.join(TableSpec(time=time, date=date).flags())}."
        raise MorecError(
            f"{sheet.name}: most rows have the same time in {spec.time!r} as the row before, so "
            f"gaps cannot be found. {advice}"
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
    name = spec.episode or _unused(sheet, spec, names.LABEL)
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


def _unused(sheet: Sheet, spec: TableSpec, known: Sequence[str]) -> str | None:
    if (name := named(sheet, known)) is None:
        return None
    taken = [sheet.positions(column) for column in spec.columns()]
    return name if sheet.positions(name) not in taken else None


def _marked(sheet: Sheet, name: str | None) -> np.ndarray:
    """The rows in which a flag is set. None are, if the column is absent or is no rare flag."""
    if name is not None:
        text = text_of(sheet.column(name)).str.lower().str.removesuffix(".0")
        marked = text.isin(["1", "true"])
        if marked.sum() < len(text) / 2 and text[~marked].isin(["0", "false", ""]).all():
            return marked.to_numpy()
    return np.zeros(len(sheet.cells), bool)


def _marks(sheet: Sheet, spec: TableSpec) -> np.ndarray:
    """The rows that end an episode, and those that begin one, by columns that no flag names."""
    marks = np.zeros((2, len(sheet.cells)), bool)
    for known in names.MARKS:
        if (name := _unused(sheet, spec, [known])) and (marked := _marked(sheet, name)).any():
            marks[int(known in names.FIRST_ROW)] |= marked
            advice = f" If they end for good, add --terminal {shlex.quote(name)}."
            sheet.notes.append(
                f"The column {name!r} marks where episodes are cut."
                + advice * (known in names.TERMINAL and not spec.terminal)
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
        if back.any() and (even or back.mean() > SHUFFLED) and not again.any():
            notes.append(f"{name}: the rows were put in the order of their times.")
            order = by_time
    return order
