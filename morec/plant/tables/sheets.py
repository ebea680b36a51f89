"""A table's contents to `Sheet`s of named columns, from text, workbooks, Parquet or data frames."""

import re
import warnings
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from morec.data import unpack
from morec.data.unpack import Content, limit, reading
from morec.errors import MorecError, require
from morec.plant.tables import header as headers
from morec.plant.tables.header import Header, label_key
from morec.plant.tables.text import TextTable
from morec.plant.tables.tidy import blank_cut_lines, data_rows


@dataclass
class Sheet:
    """Cells by column position. The index is each row's number in the file."""

    name: str
    header: list[str]  # "" where a column has no name
    cells: pd.DataFrame
    labels: list[list[str]] = field(default_factory=list)  # further rows of names, or of units
    separator: str | None = None
    notes: list[str] = field(default_factory=list)
    pivoted: bool = False

    @property
    def names(self) -> list[str]:
        """What to call each column: its name, or its position where that would not tell."""
        keys = [label_key(name) for name in self.header]
        unique = [bool(key) and keys.count(key) == 1 and key[0] != "-" for key in keys]
        return [
            n if ok else str(i + 1)
            for i, (n, ok) in enumerate(zip(self.header, unique, strict=True))
        ]

    def positions(self, name: str) -> list[int]:
        """By the exact name, else loosely, else by position, else by another row of labels."""
        key, columns = label_key(name), range(len(self.header))
        rows = self.header, *self.labels
        loose = [[i for i in columns if label_key(row[i]) == key] for row in rows]
        exact = [i for i in columns if self.header[i] == name]
        counted = [i for i in columns if str(i + 1) == name]
        return next(filter(None, (exact, loose[0], counted, *loose[1:])), [])

    def column(self, name: str) -> pd.Series:
        found = self.positions(name)
        if not found and not any(self.header):
            raise MorecError(
                f"{self.name} has no header, so no column is named {name!r}. Name the columns by "
                f"position, from 1 to {len(self.header)}."
            )
        if not found:
            lacks = "no data rows, and no column" if self.cells.empty else "no column"
            raise MorecError(
                f"{self.name} has {lacks} {name!r}. {headers.suggested(name, self.names)}"
            )
        if len(found) > 1:
            raise MorecError(
                f"{self.name} has {len(found)} columns named {name!r}. Name one by its position: "
                f"{' or '.join(str(index + 1) for index in found)}."
            )
        return self.cells.iloc[:, found[0]].rename(name)


def read_sheets(source: Any, wanted: Sequence[str], read_last: Sequence[str] = ()) -> list[Sheet]:
    """`wanted` names the user's columns, and `read_last` those whose last row is used."""
    if not isinstance(source, Content):
        return [_from_frame(source, "the data frame")]
    with reading(source.name), source.open() as stream:
        limit(source.name, source.size(), unpack.MOST_BYTES, "bytes")
        if source.kind == "parquet":
            return [_read_parquet(stream, source.name)]
        if source.kind == "workbook":
            return _read_workbook(stream, source.name, wanted)
        text = TextTable(stream.read(), source.name, wanted)
    sheet = _sheet(source.name, text.header, text.grid)
    sheet.separator = text.separator
    used = {position for name in read_last for position in sheet.positions(name)}
    sheet.cells = blank_cut_lines(sheet.name, sheet.cells, text, used, sheet.notes)
    return [_spread(sheet)]


def _spread(sheet: Sheet) -> Sheet:
    """A column of vectors, as lists or as text such as [1, 2], becomes name[0], name[1], …"""
    header, pieces = [], []
    for position, name in enumerate(sheet.header):
        column = sheet.cells.iloc[:, position]
        first = column.iloc[0] if len(column) else None
        if isinstance(first, str) and re.fullmatch(r"\[[-+\d.eE,\s]*\d[.\s]*\]", first):
            column = column.str.strip("[] ").str.split(r"[,\s]+", regex=True)
        elif not (isinstance(first, list | tuple | np.ndarray) and np.ndim(first) == 1):
            header.append(name)
            pieces.append(column)
            continue
        rows = [x if isinstance(x, list | tuple | np.ndarray) else () for x in column]
        limit(sheet.name, max(map(len, rows)) + len(header), headers.MOST_COLUMNS, "columns")
        pieces.append(pd.DataFrame(map(list, rows), column.index))
        header += [f"{name}[{index}]" for index in pieces[-1]]
    if header == sheet.header:
        return sheet
    return replace(
        sheet, header=header, cells=pd.concat(pieces, axis=1, ignore_index=True), labels=[]
    )


def _from_frame(frame: pd.DataFrame, name: str) -> Sheet:
    timed = isinstance(frame.index, pd.DatetimeIndex | pd.TimedeltaIndex)
    if any(frame.index.names) and not set(frame.index.names) & set(frame.columns):
        frame = frame.reset_index()
    elif timed:
        frame = frame.reset_index(names="", allow_duplicates=True)
    limit(name, frame.shape[0], unpack.MOST_ROWS, "rows")
    limit(name, frame.shape[1], headers.MOST_COLUMNS, "columns")
    cells = frame.set_axis(range(1, len(frame) + 1)).dropna(how="all")
    return _spread(Sheet(name, [str(column) for column in frame.columns], cells))


def _read_parquet(stream: Any, name: str) -> Sheet:
    from pyarrow import parquet

    metadata = parquet.read_metadata(stream)
    limit(name, metadata.num_rows, unpack.MOST_ROWS, "rows")
    limit(name, metadata.num_columns, headers.MOST_COLUMNS, "columns")
    limit(name, metadata.num_rows * metadata.num_columns, unpack.MOST_BYTES // 2, "cells")
    return _from_frame(pd.read_parquet(stream), name)


def _read_workbook(stream: Any, name: str, wanted: Sequence[str]) -> list[Sheet]:
    require("openpyxl", extra="tables")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles, which we do not read
        try:
            grids = pd.read_excel(
                stream, None, header=None, dtype=object, engine="openpyxl", keep_default_na=False
            )
            _fill_merged(stream, grids)
        except SyntaxError as error:  # how XML parsers report damage
            raise ValueError(error) from error
    sheets = []
    for title, grid in grids.items():
        head = grid.values[: headers.LOOKED_AT]
        rows = [["" if pd.isna(cell) else str(cell) for cell in row] for row in head]
        if header := headers.find(rows, wanted):
            body = grid.set_axis(range(1, len(grid) + 1)).iloc[header.lines :]
            sheets.append((header, name if len(grids) == 1 else f"{name}, sheet {title!r}", body))
    if not sheets:
        raise headers.not_found(name)
    matching = [sheet for sheet in sheets if wanted and sheet[0].names_all(wanted)]
    # Sheets that each hold some of the columns may be joined by their times.
    partial = [x for x in sheets if sum(x[0].names_all([column]) for column in wanted) > 1]
    chosen = matching or partial or [max(sheets, key=lambda sheet: len(sheet[2]))]
    return [_sheet(name, header, body) for header, name, body in chosen]


def _fill_merged(stream: Any, grids: dict[str, pd.DataFrame]) -> None:
    """A cell that is merged downwards belongs to each of its rows."""
    import openpyxl

    archive = zipfile.ZipFile(stream)
    parts = (name for name in archive.namelist() if "worksheets/" in name)
    if any(re.search(rb"<(\w+:)?mergeCell ", archive.read(name)) for name in parts):
        for worksheet in openpyxl.load_workbook(stream, data_only=True).worksheets:
            grid = grids[worksheet.title]
            for merged in worksheet.merged_cells.ranges:
                row, column = merged.min_row - 1, merged.min_col - 1
                if row < len(grid) and column < grid.shape[1]:
                    grid.iloc[row : merged.max_row, column] = grid.iloc[row, column]


def _sheet(name: str, header: Header, grid: pd.DataFrame) -> Sheet:
    width, notes = len(header.names), []
    limit(name, width, headers.MOST_COLUMNS, "columns")
    if header.misfit:
        raise MorecError(
            f"{name}: line {header.lines} has {width} names, but the rows under it have another "
            "number of cells. Where spaces part the cells, put quotes round a name that has one."
        )
    if not any(header.names):
        notes.append(f"{name} has no header: its columns are named by position, from 1.")
    cells, below = data_rows(name, grid, width, notes)
    labels = [(row + [""] * width)[:width] for row in (*reversed(header.others), *below)]
    return Sheet(name, _completed(header.names, labels), cells, labels, notes=notes)


def _completed(names: list[str], labels: list[list[str]]) -> list[str]:
    """Other rows of labels name the columns that have no name, and part those that share one."""
    for row in labels:
        row = [cell.strip() for cell in row]
        groups = pd.Series(row, dtype=object).where(lambda cells: cells != "").ffill().fillna("")
        joined = [
            f"{group} {name}".strip() if name and names.count(name) > 1 else name or cell
            for name, cell, group in zip(names, row, groups, strict=True)
        ]
        if len(set(joined)) > len(set(names)):
            names = joined
    return names
