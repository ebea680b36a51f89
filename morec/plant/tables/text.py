"""Bytes to a grid of cells: finds the separator and the header of a text table."""

import csv
import io
import re
import warnings
from collections.abc import Sequence

import ftfy
import numpy as np
import pandas as pd

from morec.data import unpack
from morec.data.unpack import limit
from morec.errors import MorecError
from morec.plant.tables import header as headers
from morec.plant.tables.header import Header, width_of

HEAD_BYTES = 4 * 2**20
SEPARATORS = ("\t", ";", "|", ",", " ")  # in a tie the earlier wins, as commas may be decimal
SPARE_COLUMNS = 8  # catch trailing separators, and rows that are too long
CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")  # which no text holds
PADDING = re.compile(r"(?<=[^\0\n])\0{1,255}(?=[\t;|,\"\r\n])")  # of a cell with a fixed width
# A quoted name with line breaks in it, as Excel's Alt+Enter makes.
BROKEN_NAME = re.compile(
    r'(?:^|(?<=[\t;|,]))"[^"\n\t;|,]*(?:\n[^"\n\t;|,]*){1,5}"(?=[\t;|,]|$)', re.M
)
DATE_THEN_CLOCK = re.compile(r"(\d[-/.]\d\d[-/.]?\d*) +(\d?\d:\d\d)")


class TextTable:
    """`grid` holds the cells under the header, indexed by their line in the file."""

    def __init__(self, raw: bytes, name: str, wanted: Sequence[str]) -> None:
        limit(name, max(raw.count(b"\n"), raw.count(b"\r")), unpack.MOST_ROWS, "rows")
        self.name = name
        text = _text(raw, name)
        lines = text[:HEAD_BYTES].split("\n")[: headers.LOOKED_AT]
        self.separator, self.header = _find_header(lines, wanted, name)
        limit(name, text.count("\n") * len(self.header.names), unpack.MOST_BYTES // 2, "cells")
        body = text.split("\n", self.header.lines)[self.header.lines :]
        self.unfinished = bool(body) and bool(body[0].rpartition("\n")[2].strip())
        self.grid = self._parse("".join(body))

    def _parse(self, body: str) -> pd.DataFrame:
        if self.header.splits_stamps:
            body = DATE_THEN_CLOCK.sub(r"\1T\2", body)
        if self.unfinished and body.rpartition("\n")[2].count('"') % 2:
            body += '…"'  # cut inside a quoted cell
        if self.separator != " ":  # a stray quote in a remark must not swallow the rows below
            body = re.sub(r'\n#[^\n"]*"[^\n]*', "\n#", body) if "\n#" in body else body
        encoded, first = b"\n" + body.encode(), self.header.lines + 1
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about long rows, which are reported later
            try:
                grid = pd.read_csv(
                    io.BytesIO(encoded), sep=r"\s+" if self.separator == " " else self.separator,
                    names=range(len(self.header.names) + SPARE_COLUMNS), index_col=False, dtype=str,
                    na_filter=False, skip_blank_lines=False, skipinitialspace=True,
                )[1:]  # fmt: skip
            except pd.errors.ParserError as error:
                raise MorecError(
                    f"{self.name}: the rows from line {first} on do not form a table "
                    f"({str(error).strip()}). Look for a stray quote or separator."
                ) from error
        grid = grid.set_axis(range(first, first + len(grid)))
        self.counts = pd.Series(self._cell_counts(encoded, grid), grid.index)
        return grid

    def _cell_counts(self, encoded: bytes, grid: pd.DataFrame) -> np.ndarray:
        """How many cells each line has, whether empty or not."""
        if self.separator != " ":
            chars = np.frombuffer(encoded, np.uint8)
            plain = ~np.logical_xor.accumulate(chars == ord('"')) if b'"' in encoded else True
            starts = np.flatnonzero((chars == ord("\n")) & plain)[: len(grid) + 1]
            marks = np.flatnonzero((chars == ord(self.separator)) & plain)
            counts = np.diff(np.searchsorted(marks, starts), append=len(marks)) + 1
            return counts[: len(grid)] if len(counts) >= len(grid) else np.zeros(len(grid), int)
        return grid.fillna("").ne("").sum(axis=1).to_numpy()


def _text(raw: bytes, name: str) -> str:
    """With one kind of line end, no padding, and each name on one line."""
    text = ftfy.guess_bytes(raw)[0].removeprefix("\ufeff")
    text = text.rstrip("\0\x1a").replace("\r\n", "\n").replace("\r", "\n")
    text = PADDING.sub("", text) if "\0" in text else text
    if "\0" in text or (0 in raw and CONTROL.search(text[:HEAD_BYTES])):
        raise MorecError(
            f"{name} is not a text table, nor an HDF5 or .npz file, or it is damaged, or it is "
            "in a rare encoding, such as UTF-16 with no byte order mark. Save it as UTF-8 CSV."
        )
    head = BROKEN_NAME.sub(lambda x: x[0].replace("\n", " "), text[:9000])
    joined = text.count("\n", 0, 9000) - head.count("\n")
    return "\n" * joined + head + text[9000:]  # lines keep their numbers


def _find_header(lines: list[str], wanted: Sequence[str], name: str) -> tuple[str, Header]:
    best = None
    for separator in SEPARATORS:
        if separator != " ":
            limit(
                name, max(line.count(separator) for line in lines), headers.MOST_COLUMNS, "columns"
            )
        try:
            rows = [_cells(line, separator) for line in lines]
        except csv.Error:
            continue
        header = headers.find(rows, wanted, spaced=separator == " ")
        if separator == " " and header and header.misfit:
            joined = [_cells(DATE_THEN_CLOCK.sub(r"\1T\2", line), " ") for line in lines]
            if (other := headers.find(joined, wanted, spaced=True)) and not other.misfit:
                header, rows, other.splits_stamps = other, joined, True
        if header is None:
            continue
        width, body = len(header.names), rows[header.lines :]
        fitting = sum(width_of(row) == width for row in body)
        numbers = sum(map(headers.is_number, (cell for row in body[-20:] for cell in row)))
        quality = (
            width > 1, header.names_all(wanted), fitting > 0, numbers > 0, header.lines > 0,
            separator != " ", fitting,
        )  # fmt: skip
        if best is None or quality > best[0]:
            best = quality, (separator, header)
    if best is None:
        raise headers.not_found(name)
    return best[1]


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.replace("\t", " ")
    return next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True), [])
