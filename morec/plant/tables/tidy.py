"""Which rows under the header are data: not labels, remarks, totals or lines that were cut."""

import re
from collections.abc import Collection
from itertools import takewhile

import numpy as np
import pandas as pd

from morec.data.oddities import listed
from morec.errors import MorecError
from morec.plant.tables.header import is_number
from morec.plant.tables.text import TextTable

MOST_LABEL_ROWS = 30
ERROR_VALUE = r"#(?:[A-Za-z/0]+[!?]|N/A|NV|#+)"  # a spreadsheet's, in place of a number
SUMMARY_ROW = re.compile(r"(grand )?(totals?|sum|summe|average|mean)\b", re.IGNORECASE)


def text_of(column: pd.Series) -> pd.Series:
    """Cells as trimmed text, with "" where one is empty."""
    return column.astype("string").fillna("").str.strip()


def _cells(rows: pd.DataFrame) -> list[list[str]]:
    return [["" if pd.isna(x) else str(x).strip() for x in row] for row in rows.to_numpy(object)]


def data_rows(
    name: str, grid: pd.DataFrame, width: int, notes: list[str]
) -> tuple[pd.DataFrame, list[list[str]]]:
    """The rows of data, and the rows of labels that lay above them."""
    filled = pd.DataFrame({key: text_of(column) != "" for key, column in grid.items()}).astype(bool)
    grid = _without_remarks(name, grid[filled.any(axis=1)], width, notes)
    count = _label_rows(grid.iloc[:, :width])
    labels = _cells(grid.iloc[:count])
    if count:
        lines = (
            f"line {grid.index[0]} holds"
            if count == 1
            else f"lines {grid.index[0]} to {grid.index[count - 1]} hold"
        )
        notes.append(f"{name}: {lines} labels or units, and no readings: left out.")
    grid = grid.iloc[count:]
    while len(grid) > 1 and (cells := list(filter(None, _cells(grid.iloc[-1:])[0]))):
        if not SUMMARY_ROW.match(cells[0]) and (any(map(is_number, cells)) or len(cells) >= width):
            break
        notes.append(f"{name}: line {grid.index[-1]}, {cells[0]!r}, is a closing remark: left out.")
        grid = grid.iloc[:-1]
    too_long = filled.loc[grid.index].iloc[:, width:].any(axis=1) & grid.iloc[:, 0].notna()
    if too_long.any():
        raise MorecError(
            f"{name}: line {too_long.idxmax()} has more cells than the header's "
            f"{width}. If it has decimal commas, save the file with semicolons between cells."
        )
    return grid.iloc[:, :width], labels


def _without_remarks(name: str, grid: pd.DataFrame, width: int, notes: list[str]) -> pd.DataFrame:
    """A `#` starts a remark, except in a full row of a table whose first column holds labels."""
    first = text_of(grid.iloc[:, 0])
    marked = first.str.match("#|//") & ~first.str.fullmatch(ERROR_VALUE)
    if not marked.any():
        return grid
    rest = (
        grid[marked].iloc[:, 1:].apply(lambda column: text_of(column).map(is_number)).astype(bool)
    )
    within = rest.iloc[:, : width - 1].sum(axis=1)
    full = ((within >= (width - 1) / 2) & (within > 0)).reindex(grid.index, fill_value=False)
    others = first[~marked][-50:]
    if full.sum() > len(grid) / 2 or (len(others) and others.map(is_number).mean() < 0.5):
        return grid[~marked | full]
    # Where a number or a date should be: a row that someone took out. It must leave a gap.
    if full.any():
        where = listed(grid.index[full].tolist(), "line")
        notes.append(f"{name}: a comment mark takes out the readings in {where}.")
        grid = grid.where(~full, None, axis=0)
    return grid[~marked | full]


def _is_stamp(cell: object) -> bool:
    return bool(re.search(r"\d[-/:]\d", str(cell)))


def _label_rows(grid: pd.DataFrame) -> int:
    """How many first rows have words, or no time, where later rows have numbers."""
    head = _cells(grid.iloc[: MOST_LABEL_ROWS + 20])
    if len(head) < 2:
        return 0
    numeric = np.flatnonzero(np.mean([list(map(is_number, row)) for row in head[-20:]], 0) >= 0.5)
    stamped = 0 in numeric and _is_stamp(head[-1][0])

    firsts = [row[0] for row in head]

    def holds_labels(row: list[str]) -> bool:
        cells = [row[column] for column in numeric]
        numbers, words = sum(map(is_number, cells)), sum(map(bool, cells))
        titled = stamped or (
            0 in numeric and row[0] != "" and firsts.count(row[0]) == 1
        )  # as in "Address,100,102"
        return not is_number(cells[0]) and (titled or words > 2 * numbers)

    return len(list(takewhile(holds_labels, head[: MOST_LABEL_ROWS * (len(numeric) > 0)])))


def blank_cut_lines(
    name: str, cells: pd.DataFrame, text: TextTable, used: Collection[int], notes: list[str]
) -> pd.DataFrame:
    """Empty the lines that a logger did not finish. `used`: the columns read in the last row."""
    if len(cells) < 3:
        return cells
    counts = text.counts[cells.index].clip(upper=cells.shape[1])
    usual = int(counts.iloc[:-1].median())
    short = (counts < usual) & (counts > 0)
    if text.separator != " " and short.mean() > 0.1:  # this writer leaves out empty last cells
        short[:] = False
    if text.unfinished and cells.index[-1] == text.grid.index[-1]:
        short.iloc[-1] |= counts.iloc[-1] < usual or _ends_early(cells, usual - 1, used)
    if short.any():
        where = listed(cells.index[short].tolist(), "line")
        notes.append(f"{name}: left out the incomplete {where}, as when a logger is cut off.")
        # Its time may stay: if it lies between two samples, it is an event, and leaves no gap.
        first = cells.iloc[:, 0].where(~short | (counts > 1) & _is_stamp(cells.iloc[0, 0]))
        cells = cells.where(~short, None, axis=0)
        cells.isetitem(0, first)
    return cells.iloc[:-1] if short.iloc[-1] else cells


def _ends_early(cells: pd.DataFrame, position: int, used: Collection[int]) -> bool:
    """Whether the last cell of a last line with no line end may be the start of a longer one."""
    *earlier, last = text_of(cells.iloc[-500:, position])
    earlier = list(filter(None, earlier))
    if not last or not earlier:
        return len(earlier) > 0.9 * min(len(cells) - 1, 499)

    def size(cell: str) -> tuple[int, int]:
        """A number's length after its decimal mark, else before it; any other cell's length."""
        parts = re.fullmatch(r"[-+]?(\d*)([.,].*)?", cell)
        return (len(parts[2] or ""), 0 if parts[2] else len(parts[1])) if parts else (0, len(cell))

    if last.endswith("…") or re.fullmatch(r"[-+]|[-+]?\d*[.,]|[-+\d.,]+[eE][-+]?", last):
        return not earlier[-1].endswith(last[-1])
    if not is_number(last):
        return last not in earlier and any(cell.startswith(last) for cell in earlier)
    sizes = list(map(size, earlier))
    return size(last) < (max(sizes) if position in used else min(sizes))
