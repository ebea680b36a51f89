"""Finds the column names among a table's first rows, or learns that it has none."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from morec.errors import MorecError, nearest
from morec.plant.tables.spec import key_of

MOST_ABOVE = 200  # lines above the header
LOOKED_AT = MOST_ABOVE + 60
MOST_COLUMNS = 10_000
_MONTH = "jan|feb|m[aä]r|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz]"
# A number, a date or a time, perhaps with a unit or a zone after it.
_NUMBER = re.compile(
    rf"[-+−(#$€£]? ?[.,]?\d[\d\s.,:/'’+\-TZeE)]*(\s*[^\d\s_].{{0,11}})?"
    rf"|.*\d:\d\d.*|.*\b({_MONTH})[a-z]*\b.*\d\d.*",
    re.IGNORECASE,
)
COMMENT_MARK = re.compile(r"(#+|%+|;+|//|!)(?! of\b)\s*((fields|columns):\s*)?", re.IGNORECASE)

Row = list[str]


@dataclass
class Header:
    names: Row  # "" where a column has no name
    lines: int  # up to and with the header's own; those above the data, if there is none
    others: list[Row] = field(default_factory=list)  # rows of labels above it
    misfit: bool = False  # names between spaces that are more or fewer than the columns
    splits_stamps: bool = False  # a space in each time stamp is no separator

    def names_all(self, wanted: Sequence[str]) -> bool:
        known = {label_key(name) for row in (self.names, *self.others) for name in row}
        known |= {str(position + 1) for position in range(len(self.names))}
        return {label_key(name) for name in wanted} <= known


@lru_cache(4096)
def label_key(name: str) -> str:
    """A name's key, without a comment mark before it."""
    mark = COMMENT_MARK.match(name.strip())
    return key_of((name.strip()[mark.end() :] if mark else "") or name)


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.strip()))


def width_of(row: Sequence[str]) -> int:
    """Up to the last cell that holds anything."""
    return max((index + 1 for index, cell in enumerate(row) if cell.strip()), default=0)


def _words(row: Row) -> set[str]:
    return {cell.strip() for cell in row if cell.strip() and not is_number(cell)}


def suggested(name: str, names: Collection[str]) -> str:
    """What to say of a name that is not among a file's."""
    advice = " If those look garbled, the file has another encoding: save it as UTF-8."
    may_be_garbled = not name.isascii() and not "".join(names).isascii()
    return f"The nearest are: {nearest(name, names, 3)}." + advice * may_be_garbled


def not_found(name: object) -> MorecError:
    return MorecError(
        f"{name}: found no header and no data in the first {MOST_ABOVE} lines, which is the most "
        "that may lie above the header. The file must be a table with one column per signal."
    )


def find(rows: list[Row], wanted: Sequence[str], spaced: bool = False) -> Header | None:
    """`wanted` names the columns that the user asked for. `spaced`: spaces part the cells."""
    numeric = [index for index, row in enumerate(rows) if any(map(is_number, row))]
    widths = Counter(width_of(rows[index]) for index in numeric or range(len(rows)))
    del widths[0]
    if not widths:
        return None
    usual = widths.most_common(1)[0][0]
    first_data = _first_data_row(rows, numeric, usual)
    index = _named_row(rows[: MOST_ABOVE + 1], wanted, first_data)
    if index is None and first_data > MOST_ABOVE + 1 and len(rows) > MOST_ABOVE + 1:
        return None
    if index is None:
        index = _likeliest_row(rows[: min(first_data, MOST_ABOVE + 1)], usual, spaced)
    if index is None:
        if first_data > MOST_ABOVE or first_data == len(rows):
            return None
        width = max(width_of(rows[index]) for index in numeric if index >= first_data)
        counted = [cell.strip() for cell in rows[first_data][-2:]] == [
            str(width - 2),
            str(width - 1),
        ]
        if counted and rows[first_data][0].strip() == "0":  # pandas numbers unnamed columns
            return Header([cell.strip() for cell in rows[first_data]], first_data + 1)
        return Header([""] * width, first_data)
    names = _unmarked(rows[index], usual, wanted, spaced)
    above = [row for row in rows[max(0, index - 3) : index] if len(row) == len(rows[index])]
    misfit = spaced and bool(numeric) and len(names) != usual
    return Header(names[: max(width_of(names), usual)], index + 1, above * (not spaced), misfit)


def _first_data_row(rows: list[Row], numeric: list[int], usual: int) -> int:
    """The first row that has numbers where the last rows do, and is followed by another."""
    last = [rows[index] for index in numeric[-30:]]
    columns = [
        column
        for column in range(usual)
        if sum(column < len(row) and is_number(row[column]) for row in last) > len(last) / 2
    ]

    def is_data(row: Row) -> bool:
        cells = [row[column].strip() if column < len(row) else "" for column in columns]
        numbers = sum(map(is_number, cells))
        return bool(cells) and is_number(cells[0]) and numbers > len(_words(cells))

    full = (i for i in numeric if len(rows[i]) >= usual and is_data(rows[i]))
    return next(full, len(rows))


def _named_row(rows: list[Row], wanted: Sequence[str], first_data: int) -> int | None:
    """The row that names the most wanted columns. In a row of data, such a word is a tag."""
    keys = {label_key(name) for name in wanted}
    hits = [len(keys & set(map(label_key, row))) for row in rows]
    words = {key for key in keys if not key.isdigit()}
    for index, row in enumerate(rows):
        if not words & set(map(label_key, row)) and (index >= first_data or not _words(row)):
            hits[index] = 0
        if index >= first_data and hits[index] < 2:
            hits[index] = 0
    return hits.index(max(hits)) if max(hits, default=0) else None


def _likeliest_row(rows: list[Row], usual: int, spaced: bool) -> int | None:
    """Of the rows above the data that are as wide as it, the first with the most names."""
    tidy = [_unmarked(row, usual, (), spaced) for row in rows]
    fitting = [index for index, row in enumerate(tidy) if width_of(row) == usual]
    wider = [index for index, row in enumerate(tidy) if width_of(row) > usual]
    shorter = [index for index, row in enumerate(tidy) if usual > width_of(row) > max(1, usual / 2)]
    for indices in (fitting, wider[-1:], shorter[-1:]):
        if named := [index for index in indices if _words(tidy[index])]:
            remarks = [index for index in named if COMMENT_MARK.match(rows[index][0].strip())]
            named = [index for index in named if index not in remarks] or remarks[-1:]
            return max(
                named,
                key=lambda index: (
                    any(_words(tidy[index][-1:])),
                    min(len(_words(tidy[index])), usual - 1),
                ),
            )
    return None


def _unmarked(row: Row, usual: int, wanted: Sequence[str], spaced: bool) -> Row:
    """The names, less a comment mark before them. A lone mark may also head a column."""
    names = [cell.strip() for cell in row]
    if spaced:  # a unit in brackets belongs to the name before it
        for index in reversed(range(1, len(names))):
            if re.fullmatch(r"\[.*\]|\(.*\)", names[index]):
                names[index - 1 : index + 1] = [" ".join(names[index - 1 : index + 1])]
    mark = COMMENT_MARK.match(names[0]) if names and names[0] not in wanted else None
    if mark and mark.end() < len(names[0]):
        return [names[0][mark.end() :], *names[1:]]
    while mark and width_of(names) > usual and re.fullmatch(r"\W+|\W*\w+:", names[0]):
        names = names[1:]
    return names
