"""File to `Sheet`: finds the encoding, separator and header, and drops what is not data."""

import codecs
import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from morec.data.files import reading
from morec.data.tables.spec import key_of
from morec.errors import MorecError, nearest, require

MOST_BYTES = 2 * 2**30
MOST_ROWS = 50_000_000
MOST_COLUMNS = 10_000
HEAD_LINES = 200  # the header must be among these
HEAD_BYTES = 4 * 2**20
SEPARATORS = ("\t", ";", "|", ",", " ")  # in a tie the earlier wins, as commas may be decimal
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip
CODE_PAGES = ("cp1252", "cp1250", "cp1251", "mac_roman", "cp850", "cp932", "gb18030", "cp949")
STRAY_BYTES = "UTF-8 but for a few bytes"
NUMBER_LIKE = re.compile(r"\s*[-+−(]?[.,]?\d[\d\s.,:/'+\-TZeE)]*\s*")
SUMMARY_ROW = re.compile(r"(grand )?(totals?|sum|summe|average|mean)\b", re.IGNORECASE)


@dataclass
class Sheet:
    """Cells by column position. The index is each row's number in the file."""

    name: str
    header: list[str]
    cells: pd.DataFrame
    separator: str | None = None
    notes: list[str] = field(default_factory=list)

    def column(self, name: str) -> pd.Series:
        exact = [i for i, own in enumerate(self.header) if own == name]
        found = exact or [i for i, own in enumerate(self.header) if key_of(own) == key_of(name)]
        if not found:
            raise MorecError(
                f"{self.name} has no column {name!r}. The nearest are: "
                f"{nearest(name, filter(None, self.header), 3)}."
            )
        if len(found) > 1:
            raise MorecError(f"{self.name} has {len(found)} columns named {name!r}. Rename them.")
        return self.cells.iloc[:, found[0]].rename(name)


def read_sheet(path: Path, wanted: Sequence[str]) -> Sheet:
    """`wanted` names the columns that the user asked for, which helps to find the header."""
    with reading(path):
        _limit(path, path.stat().st_size, MOST_BYTES, "bytes")
        with path.open("rb") as stream:
            magic = stream.read(4)
        if magic == b"PAR1":
            return _read_parquet(path)
        if magic == b"PK\x03\x04":
            return _read_workbook(path, wanted)
        if magic == b"\xd0\xcf\x11\xe0":
            raise MorecError(f"{path} is an old or encrypted Excel file. Save it as .xlsx or CSV.")
        return _read_text(path, wanted)


def from_frame(frame: pd.DataFrame, name: str) -> Sheet:
    if any(frame.index.names) and not set(frame.index.names) & set(frame.columns):
        frame = frame.reset_index()
    _limit(name, frame.shape[0], MOST_ROWS, "rows")
    _limit(name, frame.shape[1], MOST_COLUMNS, "columns")
    cells = frame.set_axis(range(1, len(frame) + 1)).dropna(how="all")
    return Sheet(name, [str(column) for column in frame.columns], cells)


def _limit(name: object, count: int, most: int, what: str) -> None:
    if count > most:
        raise MorecError(f"{name} has {count:,} {what}; the limit is {most:,}. Use a part of it.")


def _read_parquet(path: Path) -> Sheet:
    from pyarrow import parquet

    metadata = parquet.read_metadata(path)
    _limit(path, metadata.num_rows, MOST_ROWS, "rows")
    _limit(path, metadata.num_columns, MOST_COLUMNS, "columns")
    _limit(path, metadata.num_rows * metadata.num_columns, MOST_BYTES // 2, "cells")
    return from_frame(pd.read_parquet(path), str(path))


def _read_workbook(path: Path, wanted: Sequence[str]) -> Sheet:
    require("openpyxl", extra="tables")
    with zipfile.ZipFile(path) as archive:
        _limit(
            path, sum(part.file_size for part in archive.infolist()), MOST_BYTES, "bytes unpacked"
        )
    with warnings.catch_warnings(), path.open("rb") as stream:
        warnings.simplefilter("ignore")  # about styles, which we do not read
        try:
            grids = pd.read_excel(stream, None, header=None, dtype=object, engine="openpyxl")
        except SyntaxError as error:  # how XML parsers report damage
            raise ValueError(error) from error
    sheets = []
    for title, grid in grids.items():
        head = [
            ["" if pd.isna(cell) else str(cell) for cell in row] for row in grid.values[:HEAD_LINES]
        ]
        if (row := _header_row(head, wanted)) is not None:
            name = str(path) if len(grids) == 1 else f"{path}, sheet {title!r}"
            sheets.append(_tidy(name, head[row], grid.iloc[row + 1 :], first_line=row + 2))
    if not sheets:
        raise _no_header(path)
    matching = [sheet for sheet in sheets if wanted and _names_all(sheet.header, wanted)]
    if len(matching) > 1:
        raise MorecError(f"{path}: {len(matching)} sheets have these columns. Save each as a file.")
    return (matching or sheets)[0]


def _read_text(path: Path, wanted: Sequence[str]) -> Sheet:
    raw = path.read_bytes()
    guesses = []
    for text in _decodings(raw, path):
        text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
        lines = text[:HEAD_BYTES].split("\n")[:HEAD_LINES]
        if guess := _find_header(lines, wanted, path):
            guesses.append((text, *guess))
            if _names_all(guess[2], wanted):
                guesses = guesses[-1:]
                break
    if not guesses:
        raise _no_header(path)
    text, separator, row, header = guesses[0]
    _limit(path, text.count("\n"), MOST_ROWS, "rows")
    _limit(path, text.count("\n") * len(header), MOST_BYTES // 2, "cells")
    body = "".join(text.split("\n", row + 1)[row + 1 :])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about long rows, which _tidy reports
        try:
            grid = pd.read_csv(
                io.BytesIO(b"\n" + body.encode()),
                sep=r"\s+" if separator == " " else separator,
                # Spare columns catch trailing separators, and rows that are too long.
                names=range(len(header) + 8), index_col=False, dtype=str, na_filter=False,
                skip_blank_lines=False, skipinitialspace=True,
            )  # fmt: skip
        except pd.errors.ParserError as error:
            raise MorecError(
                f"{path}: the rows under the header in line {row + 1} do not form a table "
                f"({str(error).strip()}). Look for a stray quote or separator."
            ) from error
    sheet = _tidy(str(path), header, grid, first_line=row + 1)
    sheet.separator = separator
    return sheet


def _decodings(raw: bytes, path: Path) -> Iterator[str]:
    """The file's text. An unmarked legacy file gives several, which differ only outside ASCII."""
    encoding = next((name for mark, name in MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and raw[:200].count(0) > len(raw[:200]) / 4:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    for name in [encoding] if encoding else ["utf-8", *CODE_PAGES, STRAY_BYTES]:
        try:
            text = _mixed(raw) if name == STRAY_BYTES else raw.decode(name)
        except UnicodeDecodeError:
            continue
        if "\0" in text.rstrip("\0"):
            break
        yield text.rstrip("\0")
        if name in (encoding, "utf-8", STRAY_BYTES):
            return
    if encoding or 0 in raw:
        raise MorecError(f"{path} is not a text table, or is damaged. Save it again as UTF-8 CSV.")


def _mixed(raw: bytes) -> str:
    """UTF-8, in which the bytes that are not are read as cp1252."""
    strays = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
    return raw.decode("utf-8", "surrogateescape").translate(strays)


def _find_header(
    lines: list[str], wanted: Sequence[str], path: Path
) -> tuple[str, int, list[str]] | None:
    """The separator, and the header's line and cells."""
    best = None
    for separator in SEPARATORS:
        if separator != " ":
            _limit(path, max(line.count(separator) for line in lines), MOST_COLUMNS, "columns")
        try:
            rows = [
                next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True), [])
                for line in lines
            ]
        except csv.Error:
            continue
        if (row := _header_row(rows, wanted)) is None:
            continue
        header = [cell.strip() for cell in rows[row]]
        fitting = sum(_width(other) == _width(header) for other in rows[row + 1 :])
        quality = (
            _width(header) > 1,
            _names_all(header, wanted),
            fitting > 0,
            separator != " ",
            fitting,
        )
        if best is None or quality > best[0]:
            best = quality, (separator, row, header)
    return best and best[1]


def _header_row(rows: list[list[str]], wanted: Sequence[str]) -> int | None:
    """The row that names the most wanted columns, else the first full row of words."""
    keys = {key_of(name) for name in wanted}
    hits = [len(keys & {key_of(cell) for cell in row}) for row in rows]
    if max(hits, default=0) > 0:
        return hits.index(max(hits))
    widths = Counter(_width(row) for row in rows if _width(row))
    usual = widths.most_common(1)[0][0] if widths else 0
    for index, row in enumerate(rows):
        words = sum(bool(cell.strip()) and not NUMBER_LIKE.fullmatch(cell) for cell in row)
        if words > usual / 2 and _width(row) >= usual:
            return index
    return None


def _width(row: Sequence[str]) -> int:
    """Up to the last cell that holds anything."""
    return max((index + 1 for index, cell in enumerate(row) if cell.strip()), default=0)


def _names_all(header: Sequence[str], wanted: Sequence[str]) -> bool:
    return {key_of(name) for name in wanted} <= {key_of(name) for name in header}


def _no_header(path: Path) -> MorecError:
    return MorecError(
        f"{path}: found no header in the first {HEAD_LINES} lines. The file must have a row of "
        "column names, with the data under it."
    )


def text_of(column: pd.Series) -> pd.Series:
    """Cells as trimmed text, with "" where one is empty."""
    return column.astype("string").fillna("").str.strip()


def _tidy(name: str, header: list[str], grid: pd.DataFrame, first_line: int) -> Sheet:
    """Drop empty rows, comments, a row of units and closing summaries."""
    width, notes = _width(header), []
    header = [cell.strip() for cell in header[:width]]
    _limit(name, width, MOST_COLUMNS, "columns")
    grid = grid.set_axis(range(first_line, first_line + len(grid)))
    filled = grid.apply(lambda column: text_of(column) != "").astype(bool)
    first = text_of(grid.iloc[:, 0])
    grid = grid[filled.any(axis=1) & ~first.str.match(r"#(?![A-Z/0]+[!?A]$)")]

    def words(position: int) -> tuple[list[str], int]:
        cells = [str(cell).strip() for cell in grid.iloc[position].dropna() if str(cell).strip()]
        return cells, sum(bool(NUMBER_LIKE.fullmatch(cell)) for cell in cells)

    while len(grid) > 1 and words(0)[1] == 0 and any(words(i)[1] for i in range(min(len(grid), 4))):
        notes.append(
            f"{name}: line {grid.index[0]} holds no number, like a row of units: left out."
        )
        grid = grid.iloc[1:]
    while len(grid) > 1:
        cells, numbers = words(-1)
        if not (SUMMARY_ROW.match(cells[0]) or (numbers == 0 and len(cells) < width)):
            break
        notes.append(f"{name}: line {grid.index[-1]}, {cells[0]!r}, is a closing remark: left out.")
        grid = grid.iloc[:-1]
    too_long: Any = filled.loc[grid.index].iloc[:, width:].any(axis=1)
    if too_long.any():
        raise MorecError(
            f"{name}: line {too_long.idxmax()} has more cells than the header's {width}. If it has "
            "decimal commas, save the file with semicolons between cells."
        )
    return Sheet(name, header, grid.iloc[:, :width], notes=notes)
