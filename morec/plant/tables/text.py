"""Bytes to a grid of cells: finds the encoding, the separator and the header of a text table."""

import codecs
import csv
import io
import re
import warnings
from collections.abc import Iterator, Sequence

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
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip
CODE_PAGES = ("cp1252", "cp1250", "cp1251", "mac_roman", "cp850", "cp932", "gb18030", "cp949")
STRAY_BYTES = "UTF-8 but for a few bytes"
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
        text, self.separator, self.header = _best_reading(raw, name, wanted)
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


def _best_reading(raw: bytes, name: str, wanted: Sequence[str]) -> tuple[str, str, Header]:
    guesses, lines = [], []
    for text in _decodings(raw, name):
        text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
        head, breaks = (
            BROKEN_NAME.sub(lambda x: x[0].replace("\n", " "), text[:9000]),
            text.count("\n", 0, 9000),
        )
        text = "\n" * (breaks - head.count("\n")) + head + text[9000:]  # lines keep their numbers
        lines = text[:HEAD_BYTES].split("\n")[: headers.LOOKED_AT]
        if guess := _find_header(lines, wanted, name):
            guesses.append((text, *guess))
            if guess[1].names_all(wanted):
                return guesses[-1]
    if not guesses:
        raise headers.not_found(name)
    return guesses[0]


def _decodings(raw: bytes, name: str) -> Iterator[str]:
    """The file's text. An unmarked legacy file gives several, which differ only outside ASCII."""
    encoding = next((own for mark, own in MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and len(raw[:200]) * 0.6 > raw[:200].count(0) > len(raw[:200]) / 4:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    for page in [encoding] if encoding else ["utf-8", *CODE_PAGES, STRAY_BYTES]:
        try:  # an incremental decoder lets the file end in the middle of a character
            text = (
                _mixed(raw)
                if page == STRAY_BYTES
                else codecs.getincrementaldecoder(page)().decode(raw)
            )
        except UnicodeError:
            continue
        if "\0" in text and not CONTROL.search(text[:HEAD_BYTES]):
            text = PADDING.sub("", text)
        if "\0" in text.rstrip("\0"):
            break
        yield text.rstrip("\0")
        if page in (encoding, "utf-8", STRAY_BYTES):
            return
    if encoding or 0 in raw:
        raise MorecError(
            f"{name} is not a text table, nor an HDF5 or .npz file, or it is damaged. Save it "
            "again as UTF-8 CSV."
        )


def _mixed(raw: bytes) -> str:
    """UTF-8, in which the bytes that are not are read as cp1252."""
    strays = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
    return raw.decode("utf-8", "surrogateescape").translate(strays)


def _find_header(lines: list[str], wanted: Sequence[str], name: str) -> tuple[str, Header] | None:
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
    return best and best[1]


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.replace("\t", " ")
    return next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True), [])
